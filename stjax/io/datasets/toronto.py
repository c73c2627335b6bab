"""Toronto's 2021 vaccination campaign: four public files, made into a planner's tables."""

import csv
import io
import itertools
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from stjax.io.datasets.store import RemoteFile
from stjax.io.text import csv_text


def _pinned(repository: str, commit: str, path: str, sha256: str) -> RemoteFile:
    url = f"https://raw.githubusercontent.com/{repository}/{commit}/{path}"
    return RemoteFile(path.rpartition("/")[2], url, sha256)


# Copies at fixed commits, since the publishers' own files change or are withdrawn.
SOURCES = (
    _pinned(
        "zaherarman/toronto-shelter-optimization-framework",
        "da3f17bd0a366e7b45f9ad2b9e4fd279dc5790f1",
        "data/raw/neighbourhood_profiles/toronto-neighbourhood-profiles-2021.xlsx",
        "9a3c372907e9de09407d847398703146a9cfc0f5b2217446fd61ab8ab35345eb",
    ),
    _pinned(
        "Vedansh-B/toronto-heat-risk-dashboard",
        "43e5fca07ee756477a2f5dc03417c5423ff1f5b3",
        "data/raw/neighbourhood-boundaries.geojson",
        "1061caac5b086ec39a9b60ab9803f614a03b0f7f8138e905b614b65040f88b45",
    ),
    _pinned(
        "weixuan1119/arcgis",
        "d51cabca89ca8184b14ed5c143d56e407c83eecd",
        "covid-19-immunization-clinics.geojson",
        "e43220ee3cbc7d924d992a1943379aa2a8bb96c96927948fc33ea3b9234675ee",
    ),
    _pinned(
        "ccodwg/CovidTimelineCanada",
        "dc4d14a1785b3adec8283dfdc4e7844a0c15e977",
        "raw_data/static/on/on_vaccine_administration_dose_1_pt_ts.csv",
        "658911abc7867b50713554e5de99899712c1d1f3c48526c6aeb279ec8f697066",
    ),
)

CREDITS = (
    "Population, boundaries and clinics: City of Toronto (Neighbourhood Profiles 2021, from "
    "Statistics Canada's census; Neighbourhoods; COVID-19 Immunization Clinics). Contains "
    "information licensed under the Open Government Licence – Toronto.",
    "First doses: Government of Ontario (Open Government Licence – Ontario), compiled by the "
    "COVID-19 Canada Open Data Working Group (CC BY 4.0).",
)


def _five_year_bands(start: int, stop: int) -> list[str]:
    return [f"{age} to {age + 4} years" for age in range(start, stop, 5)]


_AGE_GROUPS = {
    "age_0_19": _five_year_bands(0, 20),
    "age_20_39": _five_year_bands(20, 40),
    "age_40_64": _five_year_bands(40, 65),
    "age_65_plus": ["65 years and over"],
}
_KINDS = {"City-operated Immunization Clinic": "city", "Hospital Immunization Clinic": "hospital"}
_AGE_ROWS = 29  # the rows after these repeat the same labels, for percentages


def tables(sources: Sequence[bytes]) -> dict[str, str]:
    """The text of each prepared file, from the contents of `SOURCES`."""
    profiles, boundaries, clinics, doses = sources
    return {
        "areas.geojson": _areas(_population(profiles), json.loads(boundaries)["features"]),
        "clinics.csv": _clinics(json.loads(clinics)["features"]),
        "first_doses.csv": _daily_doses(doses.decode()),
    }


def _population(workbook: bytes) -> dict[int, dict[str, int]]:
    """People by neighbourhood number and age group. The sheet has a column per neighbourhood."""
    import openpyxl

    sheet = openpyxl.load_workbook(io.BytesIO(workbook), read_only=True).worksheets[0]
    rows: dict[str, Any] = {
        str(label).strip(): cells
        for label, *cells in sheet.iter_rows(max_row=_AGE_ROWS, values_only=True)
    }
    return {
        number: {group: sum(rows[b][k] for b in bands) for group, bands in _AGE_GROUPS.items()}
        for k, number in enumerate(rows["Neighbourhood Number"])
    }


def _areas(population: dict[int, dict[str, int]], features: list[dict[str, Any]]) -> str:
    by_number = {int(feature["properties"]["AREA_SHORT_CODE"]): feature for feature in features}
    areas = [
        feature
        | {"properties": {"id": n, "name": feature["properties"]["AREA_NAME"], **population[n]}}
        for n, feature in sorted(by_number.items())
    ]
    return json.dumps({"type": "FeatureCollection", "features": areas})


def _clinics(features: list[dict[str, Any]]) -> str:
    """The city's and the hospitals' clinics. The paper leaves pharmacies out."""
    sites = [
        (" ".join(about["locationName"].split()), kind, *feature["geometry"]["coordinates"][:2])
        for label, kind in _KINDS.items()
        for feature in features
        if (about := feature["properties"])["locationType"] == label
    ]
    rows = ((number, *site) for number, site in enumerate(sites, start=1))
    return csv_text(("id", "name", "kind", "lon", "lat"), rows)


def _daily_doses(cumulative: str) -> str:
    """The differences of the running total, from November 2020 to the end of 2021."""
    rows = [row for row in csv.DictReader(io.StringIO(cumulative)) if row["date"] < "2022"]
    # Days before the campaign are listed as zero, or smoothing would take them for unknown.
    before = np.arange(np.datetime64("2020-11-01"), np.datetime64(rows[0]["date"]))
    rows = [{"date": str(day), "value": "0"} for day in before] + rows
    # The total falls where the province corrected it.
    days = [
        (today["date"], max(0, int(today["value"]) - int(yesterday["value"])))
        for yesterday, today in itertools.pairwise(rows)
    ]
    return csv_text(("date", "doses"), days)
