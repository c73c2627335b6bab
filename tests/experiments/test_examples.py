"""The two examples, at a small size."""

import re

import pytest

from experiments import move_stations, recover_sensitivities
from experiments.benchmarks.cities import city
from tests.oracles import primal_lp

SIZE = (24, 3, 4, 6)


def test_moving_stations_raises_welfare_and_shortens_trips(capsys):
    move_stations.main(SIZE, steps=30)
    found = re.findall(r"welfare ([\d,]+), mean trip ([\d.]+)", capsys.readouterr().out)
    before, after = ([float(x.replace(",", "")) for x in line] for line in found)
    assert before[0] == pytest.approx(primal_lp(city(*SIZE)).welfare, rel=1e-6)
    assert after[0] > before[0]
    assert after[1] < 0.8 * before[1]


def test_sensitivities_are_recovered_within_their_errors(capsys):
    recover_sensitivities.main(SIZE)
    rows = re.findall(r"true (\S+), recovered (\S+) ± (\S+)", capsys.readouterr().out)
    assert len(rows) == 3
    for true, found, error in (map(float, row) for row in rows):
        assert abs(found - true) < 3 * error < 0.1 * true
