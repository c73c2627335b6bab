"""The tables that compare stored results with a base. They need neither JAX nor the input files."""

# pandas has no annotations for indexing, so pyright takes each column for a table or an array too.
# pyright: reportArgumentType=false, reportAttributeAccessIssue=false, reportCallIssue=false
# pyright: reportReturnType=false, reportOperatorIssue=false

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stjax.io.errors import InputError
from stjax.io.tables.timeline import Timeline
from stjax.study.compare.damage import require_whole
from stjax.study.inputs.timing import waiting_starts
from stjax.study.results.folder import Result

MEASURES = {"served_share": 1, "travel": -1, "waiting": -1}
"""What an area gains or loses by, each with the sign of a gain."""
VERDICTS = ("gains", "loses", "mixed", "same")

NOTICEABLE = 0.005  # of the demand, or of the mean travel or waiting
_TRACE = 1e-4  # a smaller share of an area's demand is served only by the solver's error
_SPREAD = re.compile("(travel|waiting)_(median|p90|max|within_)")
_TRIP = ["area", "type", "station"]
_SUMS = ["demand", "served", "travel_total", "waiting_total"]


@dataclass(frozen=True, eq=False)
class Comparison:
    """Results by name, of which the first is the base, and what differs between them."""

    results: dict[str, Result]
    tables: dict[str, pd.DataFrame]
    doubts: dict[str, dict[str, list[str]]]
    """For each other plan, why its "welfare", "travel" or "waiting" is unlike the base's."""
    sums: dict[str, tuple[pd.DataFrame, pd.DataFrame]]
    """For each other plan, the base's demand, mass served, travel and waiting, then its own."""

    def changes(self, name: str, members: pd.DataFrame | None = None) -> pd.DataFrame:
        """What a plan changes in each area, or in each place that `members` makes of areas.

        `members` has the columns `place`, `area` and `weight`.
        """
        sums = self.sums[name]
        if members is not None:
            weight, place = (members[column].to_numpy() for column in ("weight", "place"))
            parts = (each.reindex(members["area"], fill_value=0.0) for each in sums)
            sums = [_summed(part.mul(weight, axis=0), place) for part in parts]
        return self.between(name, *sums)

    def between(self, name: str, before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
        """The changes from one table of sums to another, row by row."""
        base, other = (_means(each) for each in before.align(after, axis=0))
        table = pd.DataFrame({"base_demand": base["demand"], "demand": other["demand"]})
        better = worse = np.zeros(len(table), bool)
        for measure, sign in MEASURES.items():
            change = other[measure] - base[measure]
            if self.doubts[name].get(measure):
                change *= np.nan
            typical = 1 if measure == "served_share" else _typical(measure, base, other)
            better = better | (sign * change > NOTICEABLE * typical)
            worse = worse | (sign * change < -NOTICEABLE * typical)
            table[f"base_{measure}"], table[measure] = base[measure], other[measure]
            table[f"{measure}_change"] = change
        unmatched = table["served_share_change"].isna()
        cases = [unmatched, better & worse, better, worse]
        return table.assign(verdict=np.select(cases, ["", "mixed", "gains", "loses"], "same"))


def compare(results: Sequence[Result]) -> Comparison:
    """Compare each later result with the first."""
    named = dict(zip(_names([result.folder for result in results]), results, strict=True))
    (base_name, base), *others = named.items()
    tables, sums, pairs, area_names = {}, {}, {}, {}
    for name, result in named.items():
        try:
            require_whole(result)
            sums[name], labels = _by_area(result)
            area_names |= labels
            tables[name] = _totals(result, sums[name]), _loads(base, result)
            if result is not base:
                pairs[name] = sums[base_name], sums[name]
                if has_standing(base, result):
                    pairs[name] = _as_booked((base, result), pairs[name])
        except KeyError as error:
            raise InputError(
                f"The result in {result.folder} is damaged: it lacks {error}."
            ) from None
    doubts = {name: _doubts(base, result) for name, result in others}
    totals = pd.DataFrame({"plan": name, **row} for name, (row, _) in tables.items())
    reasons = ["", *("; ".join(each["welfare"]) for each in doubts.values())]
    change = totals["welfare"] - totals["welfare"][0]
    totals = totals.assign(
        welfare_change=change.mask([bool(reason) for reason in reasons]), not_comparable=reasons
    )
    found = Comparison(named, {"totals": totals}, doubts, pairs)
    found.tables["config"] = pd.DataFrame(
        [(name, *row) for name, result in others for row in _differences(base, result)],
        columns=["plan", "key", "base", "value"],
    )
    found.tables["stations"] = _stacked({name: tables[name][1] for name in doubts}, "station")
    areas = _stacked({name: found.changes(name) for name in doubts}, "area")
    found.tables["areas"] = areas.assign(area_name=areas["area"].map(area_names))
    groups = {name: _by_group(found, name) for name in doubts}
    if groups := {name: table for name, table in groups.items() if table is not None}:
        found.tables["groups"] = _stacked(groups, "group")
    return found


def grouped_by(base: Result, other: Result) -> Result | None:
    """The result whose `access.group` a comparison of the two goes by."""
    listing = [each for each in (other, base) if "group" in each.tables.get("access_by_area", ())]
    alike = base.config.access.group == other.config.access.group is not None
    return listing[0] if listing else other if alike else None


def _by_group(found: Comparison, name: str) -> pd.DataFrame | None:
    """What a plan changes for each group. One result's groups serve for both."""
    pair = next(iter(found.results.values())), found.results[name]
    if (source := grouped_by(*pair)) is None:
        return None
    if "group" not in (areas := source.tables["access_by_area"]):  # results that list no members
        return found.between(
            name, *(_sums(each.tables["access_by_group"], "group") for each in pair)
        )
    members = pd.DataFrame({"place": areas["group"], "area": areas["area"], "weight": 1.0})
    table = found.changes(name, members).sort_index()
    own = found.changes(name).reindex(areas["area"])
    for column, verdict in (("gaining_share", "gains"), ("losing_share", "loses")):
        among = own["demand"].where(own["verdict"] == verdict, 0.0)
        table[column] = among.groupby(areas["group"].to_numpy()).sum() / table["demand"]
    return table


def has_standing(*results: Result) -> bool:
    """Whether any of the results was planned around earlier bookings."""
    return any(result.config.booked is not None for result in results)


def _names(folders: Sequence[Path]) -> list[str]:
    """The shortest endings of the paths that tell them apart."""
    for k, folder in enumerate(folders):
        if any(folder.samefile(earlier) for earlier in folders[:k]):
            raise InputError(f"{folder} is named twice. Give each result once.")
    paths, depth = [folder.resolve().parts for folder in folders], 1
    while len({parts[-depth:] for parts in paths}) < len(paths):
        depth += 1
    return ["/".join(parts[-depth:]) for parts in paths]


def _stacked(tables: Mapping[str, pd.DataFrame], index: str) -> pd.DataFrame:
    return pd.concat(tables, names=["plan", index]).reset_index()


def _summed(table: pd.DataFrame, by: np.ndarray) -> pd.DataFrame:
    """The sums by group, which are unknown if any of their terms is."""
    return table.groupby(by, sort=False).sum().mask(table.isna().groupby(by, sort=False).any())


def _by_area(result: Result) -> tuple[pd.DataFrame, dict[str, str]]:
    """The `_SUMS` of each area, and its name."""
    if "access_by_area" in result.tables:
        rows = result.tables["access_by_area"]
        sums = _sums(rows, "area")
    else:
        rows = _without_access_table(result)
        sums = _summed(rows[_SUMS].astype(float), rows["area"].to_numpy())
    return sums, dict(zip(rows["area"], rows["area_name"], strict=True))


def _sums(access: pd.DataFrame, key: str) -> pd.DataFrame:
    """The `_SUMS` of each row of a table of travel and waiting."""
    served = access["served"].where(access["waiting_mean"].notna(), 0.0)
    totals = {f"{m}_total": access[f"{m}_mean"] * served for m in ("travel", "waiting")}
    rows = access.assign(**{k: v.mask(served == 0, 0.0) for k, v in totals.items()})
    return _summed(rows[_SUMS].astype(float), rows[key].to_numpy())


def _without_access_table(result: Result) -> pd.DataFrame:
    """Rows that add up to each area's sums, from the tables that every result has."""
    flows, schedule = result.tables["catchments"], result.tables["schedule"]
    cost, wait = result.config.spatial_cost, _waits(result, schedule)
    queues = schedule.assign(wait=wait * schedule["served"]).groupby(["station", "type"])
    mean_wait = (queues["wait"].sum() / queues["served"].sum()).rename("wait")
    # The mean of a power of the length does not give the mean length.
    per_cost = 1 / cost.scale if cost.power == 1 and cost.scale > 0 else np.nan
    served = flows.assign(
        demand=flows["served"],
        travel_total=flows["served"] * flows["spatial_cost_per_head"] * per_cost,
        waiting_total=flows["served"]
        * flows.join(mean_wait, ["station", "type"])["wait"].fillna(0),
    )
    left = result.tables["unserved"]
    left = left.assign(demand=left["unserved"], served=0.0, travel_total=0.0, waiting_total=0.0)
    return pd.concat([served, left], ignore_index=True)


def _waits(result: Result, rows: pd.DataFrame) -> pd.Series:
    """The time from when each row's type begins to wait to the start of its period."""
    config, timeline, types = result.config, Timeline(result.config.time), result.tables["types"]
    is_tabled = config.temporal_cost.table is not None and "preferred" in types
    starts = waiting_starts(
        config, timeline, types[["preferred"]].to_numpy() if is_tabled else None
    )
    waits = pd.DataFrame(
        (timeline.edges[:-1] - starts).clip(min=0), list(config.types), timeline.labels
    )
    return rows.join(waits.stack().rename("_wait"), ["type", "period"])["_wait"]


def _as_booked(
    results: tuple[Result, Result], sums: tuple[pd.DataFrame, pd.DataFrame]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The sums of two plans as their booking lists give them.

    A plan splits people, and shares a station's periods alike among all areas. A booking is whole
    and has one period. Set against the plan that made it, it would seem to have moved.
    """
    lists = [result.tables["bookings"] for result in results]
    lists = [
        rows.assign(wait=_waits(result, rows) * rows["count"]).dropna(subset="wait")
        for result, rows in zip(results, lists, strict=True)
    ]
    before, after = sums[0], sums[1].copy()
    same, columns = _same_trips(results, lists), ["served", "travel_total"]
    after.loc[same, columns] = before.loc[same, columns]

    def with_waiting(each: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
        booked = rows.groupby("area")[["wait", "count"]].sum().reindex(each.index)
        waiting = each["served"] * booked["wait"] / booked["count"]
        return each.assign(waiting_total=waiting.fillna(each["waiting_total"]))

    return with_waiting(before, lists[0]), with_waiting(after, lists[1])


def _same_trips(results: tuple[Result, Result], lists: Sequence[pd.DataFrame]) -> pd.Index:
    """The areas from which both booking lists send the same people on the same trips."""
    before, after = (rows.groupby(_TRIP)["count"].sum() for rows in lists)
    differs = after.sub(before, fill_value=0).ne(0)
    # Where areas have several points, a booking's cost is a mean that the plan's need not equal.
    if all(each.summary["shape"]["points"] == each.summary["shape"]["areas"] for each in results):
        old, new = (
            each.tables["catchments"]
            .set_index(_TRIP)["spatial_cost_per_head"]
            .reindex(differs.index)
            for each in results
        )
        differs |= (new - old).abs() > _TRACE * old
    by_area = differs.groupby("area").any()
    return by_area.index[~by_area]


def _means(sums: pd.DataFrame) -> pd.DataFrame:
    demand = sums["demand"].where(sums["demand"] > 0)
    served = sums["served"].where(sums["served"] > _TRACE * demand)
    return sums.assign(
        served_share=sums["served"] / demand,
        travel=sums["travel_total"] / served,
        waiting=sums["waiting_total"] / served,
    )


def _typical(measure: str, *plans: pd.DataFrame) -> float:
    """The larger of the plans' means, and not so small that the solver's error would count."""
    means = [plan[f"{measure}_total"].sum() / (plan["served"].sum() or 1) for plan in plans]
    return max(*means, 0.01)


def _totals(result: Result, sums: pd.DataFrame) -> dict[str, Any]:
    summary, overall = result.summary, _means(sums.sum(skipna=False).to_frame().T).iloc[0]
    access, parts = summary.get("access", {}), summary.get("replanning")
    return {
        **{key: summary[key] for key in ("demand", "capacity", "served")},
        "standing": parts["standing"]["served"] if parts else 0,
        **{measure: overall[measure] for measure in MEASURES},
        **{k: np.nan if v is None else v for k, v in access.items() if _SPREAD.match(k)},
        **{
            key: summary[key] for key in ("spatial_cost", "temporal_cost", "welfare", "upper_bound")
        },
        **_decisions(summary),
    }


def _decisions(summary: Mapping[str, Any]) -> dict[str, float]:
    """The totals that only some plans have."""
    totals = {}
    if siting := summary.get("siting"):
        totals |= {"open": len(siting["open"]), "opening_cost": siting["opening_cost"]}
    if scenarios := summary.get("scenarios"):
        totals |= {f"expected_{name}": scenarios[name]["mean"] for name in ("welfare", "unserved")}
    return totals


def _loads(base: Result, other: Result) -> pd.DataFrame:
    """Each station's load in both plans. Its cells are empty in a plan that does not have it."""
    before, after = (result.tables["stations"].set_index("station") for result in (base, other))
    every = before.index.union(after.index, sort=False)
    before, after = before.reindex(every), after.reindex(every)
    table = pd.DataFrame(index=every)
    for column in ("capacity", "served", "used_share"):
        table[f"base_{column}"], table[column] = before[column], after[column]
    return table.assign(
        served_change=after["served"].fillna(0) - before["served"].fillna(0),
        station_name=after["station_name"].fillna(before["station_name"]),
    )


def _settings(result: Result, *, defaults: bool = True) -> dict[str, Any]:
    """The config by dotted key. A file goes by its name, so that moving a study changes nothing."""

    def flattened(key: str, value: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(value, list) and value and all(isinstance(row, dict) for row in value):
            by_id = {str(row.get("id")): row for row in value}
            value = by_id if len(by_id) == len(value) > 1 else dict(enumerate(value, 1))
        if isinstance(value, dict):
            for name, item in value.items():
                yield from flattened(f"{key}.{name}", item)
        elif key.endswith((".file", ".raster")):
            yield key[1:], [Path(name).name for name in np.atleast_1d(value)]
        else:
            yield key[1:], value

    config = result.config.model_dump(
        exclude_none=True, exclude_defaults=not defaults, by_alias=True
    )
    settings = dict(flattened("", config))
    inputs = result.summary.get("inputs", {})
    return settings | {
        f"contents of {Path(k).name}": f"SHA-256 {v[:12]}" for k, v in inputs.items()
    }


def _differences(base: Result, other: Result) -> Iterator[tuple[str, str, str]]:
    def text(value: Any) -> str:
        if isinstance(value, list):
            return ", ".join(map(text, value))
        return str(value).lower() if isinstance(value, bool) else str(value)

    before, after = _settings(base), _settings(other)
    # A section that only one config has would otherwise bring all its defaults along.
    chosen = _settings(base, defaults=False) | _settings(other, defaults=False)
    for key in before | after:
        if before.get(key) != after.get(key) and (
            key in chosen or (key in before and key in after)
        ):
            yield key, text(before.get(key, "")), text(after.get(key, ""))


def _doubts(base: Result, other: Result) -> dict[str, list[str]]:
    """The reasons for which welfare, travel or waiting does not mean the same in both results."""
    changed = [key for key, _, _ in _differences(base, other)]

    def keys(*endings: str) -> list[str]:
        return [f"{key} differs" for key in changed if key.endswith(endings)]

    tabled = [
        any(
            (kind.travel_table or each.config.spatial_cost.table)
            for kind in each.config.types.values()
        )
        for each in (base, other)
    ]
    travel = ["only one plan has a travel table"] * (tabled[0] != tabled[1]) + keys("units.travel")
    waiting = keys("time.start", "time.unit", ".preferred", ".earliest")
    welfare = keys("units.mass", "units.cost", "spatial_cost.scale", "spatial_cost.power")
    welfare += keys(".sensitivity", ".travel_weight") + travel + waiting
    welfare += [f"{key} differs" for key in changed if key.startswith("temporal_cost.")]
    if (table := base.config.temporal_cost.table) and table.file:
        welfare += keys(f"contents of {Path(table.file).name}")
    before, after = (result.tables["types"].set_index("type") for result in (base, other))
    if set(before.index) != set(after.index):
        return {"welfare": ["the types differ", *travel], "travel": travel, "waiting": waiting}
    for column, reason in (("demand", "the demand differs"), ("reward", "the rewards differ")):
        if not np.allclose(before[column], after[column][before.index], rtol=1e-6, atol=0):
            welfare.insert(0, reason)
    return {"welfare": welfare, "travel": travel, "waiting": waiting}
