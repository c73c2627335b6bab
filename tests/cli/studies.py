"""A small synthetic study whose ids and names are as awkward as real ones can be."""

import csv
import io
import json
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace

from stjax.cli import main
from stjax.io import load_result

STATIONS = {
    "007": "<script>alert(1)</script>",
    "../up": '=HYPERLINK("x") $\\frac{$',
    "NA": "_東京 Süd",
}
TYPES = {"old": "$a^$ & <b>", "young": "@young"}
AREAS = {"01": "-North", "02": "South", "03": "East", "04": "West"}

_CONFIG = """
name = "<i>Test</i> [bold]town"
synthetic = true
reward = 9.0
compare_policies = true

[time]
start = 2025-03-03
periods = 5

[demand]
file = "areas.geojson"
spacing = 0.8

[types.old]
name = "$a^$ & <b>"
sensitivity = 2.0

[types.young]
name = "@young"
sensitivity = 0.5

[stations]
file = "stations.csv"

[capacity]
closed = [2025-03-05]
"""


def write_study(folder):
    """Four square areas with 1,000 people, and 900 places at three stations."""
    features = []
    for k, (area, name) in enumerate(AREAS.items()):
        x, y = 10 + 0.03 * (k % 2), 50 + 0.02 * (k // 2)
        ring = [[x, y], [x + 0.03, y], [x + 0.03, y + 0.02], [x, y + 0.02], [x, y]]
        features.append(
            {
                "type": "Feature",
                "properties": {"id": area, "name": name, "old": 70 + 20 * k, "young": 150},
                "geometry": {"type": "Polygon", "coordinates": [ring]},
            }
        )
    collection = {"type": "FeatureCollection", "features": features}
    (folder / "areas.geojson").write_text(json.dumps(collection))
    sites = [(10.011, 50.008, 60.5), (10.047, 50.013, 80), (10.026, 50.033, 84.5)]
    with (folder / "stations.csv").open("w", encoding="utf-8", newline="") as file:
        rows = [(*station, *site) for station, site in zip(STATIONS.items(), sites, strict=True)]
        csv.writer(file).writerows([("id", "name", "lon", "lat", "capacity"), *rows])
    (folder / "config.toml").write_text(_CONFIG)
    return folder / "config.toml"


def stjax_command(*arguments):
    """The exit code and the output of a command."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        code = main(list(map(str, arguments)))
    return SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue())


def run(config, out, *settings):
    """What `stjax run` printed with these overrides, and the result that it must have written."""
    done = stjax_command("run", config, "--out", out, *(f"--set={each}" for each in settings))
    assert out.exists(), done.err
    return done, load_result(out)
