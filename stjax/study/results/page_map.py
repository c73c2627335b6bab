"""The report's map: who goes where for each type, and how each area fares."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from stjax.plot.landmarks import Site
from stjax.plot.style import UNSERVED
from stjax.report import maps, words
from stjax.report.scene import CROWDED, Scene
from stjax.study.feature import Assessment
from stjax.study.results.headings import units_of
from stjax.study.results.service_areas import Regions
from stjax.study.results.solved import SolvedStudy

MOST_TYPES = 12  # with a view of their own


def plan_map(
    plan: SolvedStudy, found: Assessment, scene: Scene, regions: Regions
) -> dict[str, Any] | None:
    """None if neither the service areas nor the areas are few enough to be seen."""
    basemap, study, units = scene.basemap, plan.study, units_of(plan.study.config)
    assert basemap is not None and scene.frame is not None
    views, areas, stations = [], [], []
    if len(plan.shown) <= CROWDED:
        views = list(_service_views(plan, scene, regions))
        stations = list(zip(scene.sites, _station_tips(plan, scene.sites, units), strict=True))
    if len(study.area_ids) <= maps.MOST_AREAS:
        shapes = maps.area_shapes(basemap, study.area_of_point)
        areas = list(zip(shapes, _area_tips(plan, found, len(views), units), strict=True))
        views += _area_views(found, shapes, units)
    return maps.page_map(scene.frame, views, areas, stations) if views else None


def _service_views(plan: SolvedStudy, scene: Scene, regions: Regions) -> Iterator[maps.View]:
    colours = {i: site.colour for i, site in zip(plan.shown.tolist(), scene.sites, strict=False)}
    for name, own in zip(scene.type_names[:MOST_TYPES], regions, strict=False):
        own = {i: _seamless(region, scene) for i, region in own.items()}
        fills = [maps.Fill(colours[i], region) for i, region in own.items() if i in colours]
        if -1 in own:
            fills.append(maps.Fill(UNSERVED, own[-1], "Mostly unserved"))
        yield maps.View(
            name if len(regions) > 1 else "Service areas", f"Service areas: {name}", fills
        )


def _seamless(region: Any, scene: Scene) -> Any:
    """Without the hairline gaps between areas, which would be drawn as borders."""
    assert scene.frame is not None
    is_filled = "Polygon" in region.geom_type
    return region.buffer(2e-4 * scene.frame.width, join_style="bevel") if is_filled else region


def _area_views(
    found: Assessment, shapes: np.ndarray, units: Mapping[str, str]
) -> Iterator[maps.View]:
    areas = found.tables["access_by_area"]
    for kind, name in (("travel", "Mean trip"), ("waiting", "Mean wait")):
        if np.isfinite(values := areas[f"{kind}_mean"].to_numpy()).any():
            fills = maps.graded(shapes, values, f" {units[kind]}")
            yield maps.View(name, f"{name} of those served, by area", fills)
    if len(found.tables["unserved"]):
        share = 100 * (1 - areas["served"] / areas["demand"]).clip(lower=0).to_numpy()
        yield maps.View("Unserved", "Share left unserved, by area", maps.graded(shapes, share, "%"))


def _area_tips(
    plan: SolvedStudy, found: Assessment, types: int, units: Mapping[str, str]
) -> Iterator[maps.Tip]:
    """With a line for each of the first `types` on where its people go."""
    study, flows, demand = plan.study, plan.catchments, plan.by_area(plan.demand)
    goes = [[[] for _ in range(types)] for _ in demand]
    share = flows.served / demand[flows.area, flows.type].clip(min=1e-300)
    for k in np.argsort(-share)[: np.sum(share >= 0.005)]:
        if flows.type[k] < types:
            name = study.station_names[flows.station[k]]
            goes[flows.area[k]][flows.type[k]].append(f"{share[k]:.0%} to {name}")
    for row, own in zip(found.tables["access_by_area"].to_dict("records"), goes, strict=True):
        served = words.percent(row["served"], row["demand"])
        lines = [f"{words.number(row['demand'])} {units['mass']}, {served} served"]
        lines += [
            f"Mean {noun} {words.measure(mean, units[kind])}, "
            f"longest {words.measure(row[f'{kind}_max'], units[kind])}"
            for kind, noun in (("travel", "trip"), ("waiting", "wait"))
            if np.isfinite(mean := row[f"{kind}_mean"])
        ]
        trips = [
            f"{name}: {words.series(each, 3) or 'none served'}"
            for name, each in zip(study.type_names, own, strict=False)
        ]
        title = row["area_name"] + (f" ({row['group']})" if "group" in row else "")
        yield maps.Tip(title, lines if row["demand"] > 0 else ["No demand"], trips)


def _station_tips(
    plan: SolvedStudy, sites: Sequence[Site], units: Mapping[str, str]
) -> Iterator[maps.Tip]:
    """The sites are the stations that are shown, and then the closed ones."""
    flow, places, used = plan.schedule.sum(2), plan.capacity.sum(1), plan.used.sum(1)
    total, names = plan.demand.sum(), plan.study.type_names[:MOST_TYPES]
    for i, site in zip(plan.shown, sites, strict=False):
        lines = [
            f"Serves {words.amount(flow[i].sum(), total)} {units['mass']}",
            f"Uses {words.percent(used[i], places[i])} of {words.amount(places[i], total)} places",
        ]
        each = [
            f"{name}: {words.amount(n, total)}" for name, n in zip(names, flow[i], strict=False)
        ]
        yield maps.Tip(site.name, lines if places[i] else ["No capacity"], each * (len(names) > 1))
    yield from (maps.Tip(site.name, ["Closed"]) for site in sites[len(plan.shown) :])
