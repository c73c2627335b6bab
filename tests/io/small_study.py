"""One small synthetic study, whose files the input tests replace one at a time."""

import numpy as np
import pytest

from stjax.io import InputError, load_config, load_study

CONFIG = """\
reward = 60

[time]
start = 2027-03-01  # a Monday
periods = 4

[demand]
file = "demand.csv"

[types.older]
sensitivity = 2

[types.younger]

[stations]
file = "stations.csv"
"""
DEMAND = """\
id,name,lon,lat,older,younger
007,Café Quarter,-79.412,43.651,1200,3400.5
012,Hill,-79.385,43.702,950,12500
103,Rivière,-79.301,43.688,0,780.25
"""
STATIONS = """\
id,name,lon,lat,capacity,kind
01,North,-79.39,43.69,1500,city
02,East,-79.32,43.68,500,hospital
"""
MASS = [[1200, 3400.5], [950, 12500], [0, 780.25]]
AREA_LONLAT = np.array([[-79.412, 43.651], [-79.385, 43.702], [-79.301, 43.688]])
STATION_LONLAT = np.array([[-79.39, 43.69], [-79.32, 43.68]])


def write(folder, **files):
    """Write the study. A keyword such as `demand_csv` adds or replaces a file."""
    files = {"config_toml": CONFIG, "demand_csv": DEMAND, "stations_csv": STATIONS} | files
    for name, content in files.items():
        data = content.encode() if isinstance(content, str) else content
        (folder / ".".join(name.rsplit("_", 1))).write_bytes(data)
    return folder / "config.toml"


def load(folder, *overrides, **files):
    return load_study(load_config(write(folder, **files), overrides))


def refusal(folder, *overrides, **files):
    """The message with which the study is refused."""
    with pytest.raises(InputError) as caught:
        load(folder, *overrides, **files)
    return str(caught.value)


def notes(study):
    return "\n".join(study.notes)


def assert_reads_as_clean(study):
    assert study.area_ids == ("007", "012", "103")
    assert study.area_names == ("Café Quarter", "Hill", "Rivière")
    np.testing.assert_allclose(study.problem.demand, MASS, rtol=1e-14)
    np.testing.assert_allclose(study.point_lonlat, AREA_LONLAT, atol=1e-7)
