"""A made-up morning at three stations, and its best plan by HiGHS from the bare numbers."""

import itertools

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from stjax.io import Config, with_values

AREAS, STATIONS, PERIODS = 6, 3, 6
HOURS = 8 + np.arange(PERIODS)  # at which the periods start, on a Monday


class Morning:
    """The arrays are what the config should come to. A test changes both, each in its own way."""

    def __init__(self, seed, spare=1.25):
        rng = np.random.default_rng(seed)
        self.homes, self.sites = rng.uniform(0, 10, (AREAS, 2)), rng.uniform(0, 10, (STATIONS, 2))
        self.demand = rng.integers(5, 60, (AREAS, 2)).astype(float)
        each = np.ceil(spare * self.demand.sum() / PERIODS * rng.dirichlet([20] * STATIONS))
        self.capacity = np.repeat(each[:, None], PERIODS, 1)
        km = np.linalg.norm(self.homes[:, None] - self.sites, axis=-1)
        self.travel = np.stack([km, km], axis=1)
        self.waiting = np.array([[0.5], [0.2]]) * (HOURS + 0.5 - 8)
        self.duration, self.visits, self.stock = np.ones(2), [[0], [0]], None
        areas = zip(self.homes.tolist(), self.demand.tolist(), strict=True)
        sites = zip(self.sites.tolist(), each.tolist(), strict=True)
        self._config = Config(
            reward=40,
            time={"start": "2027-03-01T08:00:00", "unit": "hour", "periods": PERIODS},
            demand={
                "crs": "plane",
                "rows": [
                    {"id": f"A{k}", "x": x, "y": y, "car": car, "bus": bus}
                    for k, ((x, y), (car, bus)) in enumerate(areas)
                ],
            },
            types={"car": {"sensitivity": 0.5}, "bus": {"sensitivity": 0.2}},
            stations={
                "crs": "plane",
                "rows": [
                    {"id": f"S{k}", "x": x, "y": y, "capacity": size, "open": ""}
                    for k, ((x, y), size) in enumerate(sites)
                ],
            },
            solver={"method": "simplex"},
        )

    def config(self, values):
        return with_values(self._config, values)

    def table(self, j):
        """The trips of a type as a travel table."""
        trips = np.argwhere(np.isfinite(self.travel[:, j]))
        rows = [
            {"area": f"A{x}", "station": f"S{i}", "cost": self.travel[x, j, i]} for x, i in trips
        ]
        return {"rows": [row | {"cost": float(row["cost"])} for row in rows]}

    def best(self, one_station=None, reward=40.0, budget=None, given=()):
        """The most welfare. With no reward, the most who can be served, and their cost."""
        cost = self.travel[..., None] + self.waiting[:, None]
        allowed = np.isfinite(cost)
        for j, lags in enumerate(self.visits):
            allowed[:, j, :, PERIODS - lags[-1] :] = False
        x, j, i, t = np.nonzero(allowed)
        # The variables are the flows, whether an area and type may use a station, and the scales.
        pairs = np.arange(AREAS * 2 * STATIONS).reshape(AREAS, 2, STATIONS)
        eye = np.eye(len(x) + pairs.size + STATIONS)
        flow, uses, scale = eye[: len(x)], eye[len(x) + pairs], eye[-STATIONS:]
        rows = []
        for a, k in np.ndindex(AREAS, 2):
            own = (x == a) & (j == k)
            rows.append((flow[own].sum(0), 0, self.demand[a, k]))
            for s in range(STATIONS if one_station else 0):
                rows.append(
                    (flow[own & (i == s)].sum(0) - self.demand[a, k] * uses[a, k, s], -np.inf, 0)
                )
                if one_station == "area":
                    rows.append((uses[a, k, s] - uses[a, 0, s], 0, 0))
            rows.append((uses[a, k].sum(0), 1, 1))
        rows += [(uses[a, 0, s], 1, 1) for a, s in given]
        visits = np.array(
            [
                [np.sum(p - u == np.array(self.visits[k])) for k, u in zip(j, t, strict=True)]
                for p in range(PERIODS)
            ]
        )
        for s, p in itertools.product(range(STATIONS), range(PERIODS)):
            load = (visits[p] * self.duration[j] * (i == s)) @ flow
            rows.append((load - self.capacity[s, p] * scale[s], -np.inf, 0))
        if self.stock is not None:
            rows += zip(visits.cumsum(0) @ flow, [0] * PERIODS, np.cumsum(self.stock), strict=True)
        rows += [(scale.sum(0), 0, budget)] if budget else [(row, 1, 1) for row in scale]

        def least(objective):
            found = milp(
                objective @ flow,
                constraints=LinearConstraint(*map(np.array, zip(*rows, strict=True))),
                integrality=uses.sum((0, 1, 2)),
                bounds=Bounds(0, np.inf),
                options={"mip_rel_gap": 0},
            )
            assert found.status == 0, found.message
            return found.fun

        if reward is not None:
            return -least(cost[allowed] - reward)
        served = round(-least(-np.ones(len(x))), 4)
        rows.append((flow.sum(0), served, np.inf))
        return served, least(cost[allowed])
