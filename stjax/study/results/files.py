"""Write a solved study and its assessment as a result folder."""

import json
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from stjax.io.atomic import staged_folder
from stjax.io.spreadsheets import write_csv, write_workbook
from stjax.report.worker import drawing
from stjax.study.config_file import dump_config
from stjax.study.feature import Assessment, ResultFile
from stjax.study.results.drawn import each_place_once, scene_of
from stjax.study.results.folder import check_destination
from stjax.study.results.map import write_map
from stjax.study.results.page import ReportPage
from stjax.study.results.page_map import plan_map
from stjax.study.results.service_areas import Regions, service_areas, service_regions
from stjax.study.results.solved import SolvedStudy
from stjax.study.results.summary import SUMMARY
from stjax.study.results.tables import TABLES
from stjax.study.results.workbook import plan_sheets

_LONGEST_SHEET = 50_000  # rows; Excel files are some fifty times slower to write than CSV

FILES = (
    ResultFile("report.html", "The result for a reader: one file, which opens offline."),
    ResultFile(
        "plan.xlsx",
        f"A `summary` sheet, and the main tables, each if it has at most {_LONGEST_SHEET:,} rows. "
        "Times are real dates. A heading is shown in words, and its cell holds the name of the "
        "column in the CSV file, which is what a program reads.",
    ),
    SUMMARY,
    *TABLES,
    ResultFile(
        "service_areas.geojson",
        "The region of each station, for each type. It needs coordinates. A place goes with the "
        "station that serves most of it, and `catchments.csv` has the exact split. Coordinates are "
        "longitude and latitude, or those of a bare plane. Polygons are cut along the demand grid "
        "and at the date line. Demand at points is written as multipoints; or, past 200,000 pairs "
        "of point and type and 100 points for each station, as polygons on a grid 300 cells wide.",
        {
            "type, type_name, station, station_name": "A null station marks the region unserved.",
            "amount": "How many of the type the station serves.",
        },
    ),
    ResultFile("map.npz", "The places from which `stjax compare` draws. It needs coordinates."),
    ResultFile(
        "figures/",
        "The charts and maps as PNG files. Past 500 stations, only the 24 where capacity is "
        "worth most get a schedule.",
    ),
    ResultFile(
        "config.toml",
        "The config with its defaults and overrides filled in, and absolute file names. It runs "
        "again as it is.",
    ),
    ResultFile(
        "arrays.npz",
        "The plan for NumPy.",
        {
            "eta, flow": "By station and type.",
            "schedule": "By station, type and period.",
            "prices, capacity": "By station and period.",
        },
    ),
)


class ResultWriter:
    """The files of one result. Making this lists them in the summary."""

    def __init__(self, plan: SolvedStudy, found: Assessment) -> None:
        self.plan, self.found, self._drawn = plan, found, each_place_once(plan)
        self._scene = scene_of(self._drawn, found)
        declared = (*FILES, *(file for feature in plan.study.features for file in feature.files))
        sheets = [file.name.removesuffix(".csv") for file in declared if file.sheet]
        self._sheets = {name: table for name, table in found.tables.items() if name in sheets}
        for name in [name for name, table in self._sheets.items() if len(table) > _LONGEST_SHEET]:
            del self._sheets[name]
            found.summary["notes"].append(
                f"{name}.csv is too long for plan.xlsx and is left out of it."
            )
        eta, prices = map(np.asarray, (plan.solution.eta, plan.solution.prices))
        schedule = plan.schedule.astype(eta.dtype)
        self._arrays: dict[str, Any] = {"eta": eta, "prices": prices, "capacity": plan.capacity}
        self._arrays |= {"schedule": schedule, "flow": schedule.sum(2)}
        self._list_files()

    def write(self, folder: Path, *, overwrite: bool) -> None:
        """Replace `folder` by the whole result, or leave it as it was."""
        guard = partial(check_destination, folder, overwrite=overwrite)
        guard()
        self._list_files()
        with staged_folder(folder, guard=guard) as draft:
            with drawing(self._scene, draft / "figures") as pictures:
                page = ReportPage(self.plan, self.found, pictures, draft / "figures")
                for name, write in self._data():
                    write(draft / name)
                self._write_workbook(draft / "plan.xlsx", page.opening())
                shown_map = None
                if self._scene.basemap:
                    shown_map = plan_map(self._drawn, self.found, self._scene, self._regions)
            (draft / "report.html").write_text(page.render(shown_map), "utf-8")
            summary = json.dumps(self.found.summary, indent=2, allow_nan=False)
            (draft / "summary.json").write_text(summary + "\n", "utf-8")

    def _list_files(self) -> None:
        figures = (f"figures/{picture.file}" for picture in self._scene.pictures())
        last = ("plan.xlsx", "report.html", "summary.json")
        self.found.summary["files"] = sorted([*dict(self._data()), *figures, *last])

    def _data(self) -> Iterator[tuple[str, Callable[[Path], object]]]:
        """Each file that is written while the figures are drawn, with the function that does it."""
        study = self._drawn.study
        yield "config.toml", lambda path: path.write_text(dump_config(study.config), "utf-8")
        for name, table in self.found.tables.items():
            yield f"{name}.csv", partial(write_csv, table)
        yield "arrays.npz", partial(np.savez, **self._arrays)
        if study.point_xy is not None:
            yield "map.npz", partial(write_map, study)
            yield "service_areas.geojson", self._write_service_areas

    @cached_property
    def _regions(self) -> Regions:
        return service_regions(self._drawn)

    def _write_service_areas(self, path: Path) -> None:
        areas = service_areas(self._drawn, self._regions)
        path.write_text(json.dumps(areas, ensure_ascii=False, separators=(",", ":")), "utf-8")

    def _write_workbook(self, path: Path, opening: list[str]) -> None:
        write_workbook(plan_sheets(self.plan.study, self.found, opening, self._sheets), path)
