"""The request of `[siting]`: which stations may open, and at what cost."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from stjax.design.siting.request import Request
from stjax.io.errors import InputError, gather, listing
from stjax.io.tables.ids import Index
from stjax.io.tables.table import InputTable
from stjax.io.tables.values import read_numbers
from stjax.study.config import SitingSection
from stjax.study.inputs.rules import read_flags
from stjax.study.standing import Standing


def read_siting(spec: SitingSection, table: InputTable, stations: Index) -> dict[str, Any]:
    """The keyword arguments of `stjax.locate`."""
    if spec.count is None and spec.opening_cost == 0:
        raise InputError(
            "[siting] has nothing to choose, since every station could open for free. Give "
            "siting.count or siting.opening_cost."
        )
    cost, keep = gather(lambda: _opening_cost(spec, table), lambda: _kept(spec, table, stations))
    siting = spec.model_dump() | {"opening_cost": cost, "keep": keep}
    try:
        request_of(siting)
    except ValueError as error:
        raise InputError(f"In [siting], {error}") from None
    return siting


def request_of(siting: Mapping[str, Any]) -> Request:
    """The limits that these arguments of `stjax.locate` put on a choice."""
    limits = (siting[name] for name in ("count", "opening_cost", "budget", "keep"))
    return Request.of(len(siting["keep"]), *limits)


def require_booked_kept(siting: Mapping[str, Any], standing: Standing, stations: Index) -> None:
    """Refuse a request that could close a station on people who are booked there."""
    booked = np.unique(standing.kept.station)
    if (unsafe := booked[~siting["keep"][booked]]).size:
        raise InputError(
            f"[siting] could close {listing(stations.ids[i] for i in unsafe)}, where bookings "
            "stand. Add such stations to siting.keep, or choose the stations without [booked]."
        )


def _opening_cost(spec: SitingSection, table: InputTable) -> Float[np.ndarray, " stations"]:
    if isinstance(spec.opening_cost, str):
        return read_numbers(table, table.require(spec.opening_cost, "siting.opening_cost"))
    return np.full(len(table), spec.opening_cost)


def _kept(spec: SitingSection, table: InputTable, stations: Index) -> Bool[np.ndarray, " stations"]:
    if isinstance(spec.keep, str):
        if table.find(spec.keep) is None and stations.get(spec.keep) is not None:
            raise InputError(
                f"siting.keep names a column, or lists stations. To keep station {spec.keep!r}, "
                f"write keep = {[spec.keep]}."
            )
        return read_flags(table, table.require(spec.keep, "siting.keep"))
    rows = [stations.get(name) for name in spec.keep]
    if unknown := [name for name, row in zip(spec.keep, rows, strict=True) if row is None]:
        raise InputError(*(f"siting.keep: {stations.unknown(name)}" for name in unknown))
    return np.isin(np.arange(len(stations)), np.array(rows, int))
