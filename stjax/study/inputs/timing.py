"""When each type may be served, and when it would like to be."""

import datetime as dt
import functools

import numpy as np
from jaxtyping import Bool, Float

from stjax.io.errors import InputError, gather
from stjax.io.notes import note
from stjax.io.tables import dates
from stjax.io.tables.timeline import Timeline
from stjax.study.config import Config
from stjax.study.sections import TypeSection

ByPeriod = Float[np.ndarray, "types periods"]


def preferred_times(config: Config, timeline: Timeline) -> ByPeriod:
    """Each type's best time, on the time axis. A time of day is that of each period's own day."""
    return _of_types(config, timeline, "preferred", timeline.edges[0])


def waiting_starts(
    config: Config, timeline: Timeline, preferred: ByPeriod | None = None
) -> ByPeriod:
    """When the wait for each period begins: at the preferred time, or once the type is eligible."""
    preferred = preferred_times(config, timeline) if preferred is None else preferred
    return np.maximum(preferred, _of_types(config, timeline, "earliest", -np.inf))


def allowed_periods(config: Config, timeline: Timeline) -> Bool[np.ndarray, "types periods"]:
    """The periods that lie wholly between each type's `earliest` and `latest`."""
    steps = (functools.partial(_window, timeline, *item) for item in config.types.items())
    return np.array(gather(*steps))


def _window(timeline: Timeline, name: str, kind: TypeSection) -> Bool[np.ndarray, " periods"]:
    key, slack = f"types.{name}", 1e-9 * timeline.time.step
    first, last = gather(
        lambda: _on_axis(timeline, kind.earliest, f"{key}.earliest", -np.inf),
        lambda: _on_axis(timeline, kind.latest, f"{key}.latest", np.inf),
    )
    if type(kind.latest) is dt.date:
        last = last + dates.DAY / timeline.step * timeline.time.step
    if (first >= last).all():
        raise InputError(
            f"{key}.earliest, {kind.earliest}, is not before {key}.latest, {kind.latest}."
        )
    starts, ends = timeline.edges[:-1], timeline.edges[1:]
    inside = (starts >= first - slack) & (ends <= last + slack)
    partly = (ends > first + slack) & (starts < last - slack) & ~inside
    keys = " and ".join(
        f"{key}.{end}" for end in ("earliest", "latest") if getattr(kind, end) is not None
    )
    if partly.any():
        period = timeline.labels[partly.argmax()]
        if not inside.any():
            raise InputError(
                f"{keys}: only a part of period {period} is left, and no whole period."
            )
        note(f"{keys}: only a part of period {period} is allowed, so the type is not served in it.")
    elif not inside.any():
        note(
            f"{keys}: none of the periods, {timeline.labels[0]} to {timeline.labels[-1]}, is "
            "allowed, so nobody of this type is served."
        )
    return inside


def _of_types(config: Config, timeline: Timeline, key: str, default: float) -> ByPeriod:
    steps = (
        functools.partial(_on_axis, timeline, getattr(kind, key), f"types.{name}.{key}", default)
        for name, kind in config.types.items()
    )
    return np.array(gather(*steps))


def _on_axis(
    timeline: Timeline, moment: float | dt.date | dt.time | None, key: str, default: float
) -> Float[np.ndarray, " periods"]:
    if not isinstance(moment, dt.time):
        return np.full(len(timeline), default if moment is None else timeline.offset(moment, key))
    if timeline.dates is None or timeline.step >= dates.DAY:
        raise InputError(
            f"{key} is a time of day, so time.start must be a date, and a period must be shorter "
            "than a day. Set time.unit to 'hour' or 'minute'."
        )
    middles = (start + timeline.step / 2 for start in timeline.dates[:-1])
    origin, unit = timeline.dates[0], timeline.step / timeline.time.step
    clock = (
        dates.DAY
        if moment == dt.time.max
        else dt.datetime.combine(dt.date.min, moment) - dt.datetime.min
    )
    return np.array(
        [(dt.datetime.combine(m.date(), dt.time()) - origin + clock) / unit for m in middles]
    )
