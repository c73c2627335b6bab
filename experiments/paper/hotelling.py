"""The linear city's service regions: closed forms, with the general solver's boundary on top."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

import stjax
from stjax import build, theory
from stjax.plot.style import INK, UNSERVED, station_colours

RATE, WAITING_COST = (3.0, 1.0), 10.0
REWARDS = {
    "Partial service, disjoint": 0.45,
    "Partial service, adjacent": 0.65,
    "Complete service": 2,
}
WAITING_COSTS = (0.0, 1.0, 10.0, 100.0, 1000.0)

_FINE = np.linspace(0, 1, 401)
_DOTS = {"marker": "o", "markersize": 3, "markerfacecolor": "white", "linestyle": ""}
_HATCH = {"facecolor": "none", "edgecolor": "#555555", "hatch": "/////", "linewidth": 0.5}


def _city(
    sensitivity: np.ndarray, size: int, *, waiting_cost: float, reward: float
) -> stjax.Problem:
    """The linear city on `size` points and periods, with equal demand for each sensitivity."""
    # The slower station serves at most half of the demand, and the faster finishes sooner.
    edges = np.linspace(0, 0.55 / min(RATE), size + 1)
    return stjax.Problem(
        demand=np.full((size, len(sensitivity)), 1 / (size * len(sensitivity))),
        capacity=build.capacity(RATE, edges),
        spatial_cost=stjax.Distance(_middles(size), [0.0, 1.0]),
        temporal_cost=build.linear_cost(build.midpoints(edges), sensitivity, late=waiting_cost),
        reward=reward,
    )


def _middles(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


def draw(*, quick: bool) -> Figure:
    types, size = (30, 400) if quick else (30, 1000)
    sensitivity = _middles(types)

    def reaches(waiting_cost: float, reward: float) -> tuple[np.ndarray, np.ndarray]:
        """Each station's reach by sensitivity: the closed form's, and the solver's."""
        given = {"waiting_cost": waiting_cost, "reward": float(reward)}
        solution = stjax.solve(_city(sensitivity, size, **given))
        exact = theory.hotelling_uniform(rate=RATE, **given).reach(_FINE)
        return np.asarray(exact).T, types * np.asarray(solution.flow)

    figure = Figure((7.2, 6.9), layout="constrained")
    *panels, last = figure.subplots(2, 2).flat
    colours = station_colours(2)
    switching = np.asarray(theory.switching_region(_FINE, rate=RATE, waiting_cost=WAITING_COST)).T
    for ax, letter, (name, reward) in zip(panels, "abc", REWARDS.items(), strict=True):
        exact, solved = reaches(WAITING_COST, reward)
        ax.set_facecolor(UNSERVED)
        for station, (end, inwards) in enumerate([(0, 1), (1, -1)]):
            boundary = end + inwards * exact[station]
            ax.fill_betweenx(_FINE, end, boundary, color=colours[station], linewidth=0)
            ax.plot(boundary, _FINE, color=INK, linewidth=1)
            ax.plot(end + inwards * solved[station], sensitivity, color=INK, zorder=3, **_DOTS)
        ax.fill_betweenx(_FINE, *switching, **_HATCH)
        _label(ax, f"({letter}) {name}: $r$ = {reward:g}")

    shades = colormaps["cividis"](np.linspace(0, 0.85, len(WAITING_COSTS)))
    for waiting_cost, shade in zip(WAITING_COSTS, shades, strict=True):
        exact, solved = reaches(waiting_cost, 2 + waiting_cost)  # above r_c
        last.plot(exact[0], _FINE, color=shade, linewidth=1.2, label=f"$w$ = {waiting_cost:g}")
        last.plot(solved[0], sensitivity, color=shade, **_DOTS)
    last.legend(loc="center left", handlelength=1.2, borderaxespad=0.1)
    _label(last, "(d) Complete service: boundary by $w$")
    last.set_xlim(0.35, 0.8)

    handles = [
        *(Patch(color=colours[i], label=f"Station {i + 1} (rate {RATE[i]:g})") for i in range(2)),
        Patch(color=UNSERVED, label="Unserved"),
        Patch(label="Changes station as $r$ grows", **_HATCH),
        Line2D([], [], color=INK, linewidth=1, label="Closed form"),
        Line2D([], [], color=INK, label="General solver", **_DOTS),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=3)
    figure.suptitle(f"The linear city, with waiting cost $w$ = {WAITING_COST:g} in (a) to (c)")
    return figure


def _label(ax: Axes, title: str) -> None:
    ax.set(
        xlim=(0, 1),
        ylim=(0, 1),
        xlabel="Position $x$ (city lengths)",
        ylabel=r"Time sensitivity $\alpha$",
        title=title,
    )
