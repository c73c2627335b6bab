"""`[siting]`, from the config to the arguments of `locate`."""

import pytest

from tests.io.small_study import load, refusal

STATIONS = """\
id,name,lon,lat,capacity,rent,ours
01,North,-79.39,43.69,1500,"1,200.5",yes
02,East,-79.32,43.68,500,300,no
03,West,-79.42,43.66,700,450,No
"""
BOOKED = "area,type,station,period,count\n007,older,02,2027-03-01,5\n"


@pytest.mark.parametrize("keep", ["ours", "7", "['01']", "[1]", "['North', '01']"])
def test_stations_are_kept_by_a_column_by_id_or_by_name(tmp_path, keep):
    settings = f"siting.keep={keep}", "siting.opening_cost=rent", "siting.budget=1600"
    siting = load(tmp_path, *settings, stations_csv=STATIONS).siting
    assert siting["keep"].tolist() == [True, False, False]
    assert siting["opening_cost"].tolist() == [1200.5, 300, 450]
    assert (siting["count"], siting["budget"], siting["tolerance"]) == (None, 1600, 1e-3)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (["siting.keep=ours"], "has nothing to choose"),
        (["siting.count=0"], "'siting.count'"),
        (["siting.count=1", "siting.keep=['01','02']"], "keep has 2 stations, but count allows"),
        (["siting.keep=ours", "siting.opening_cost=rent", "siting.budget=900"], "cost 1,200.5"),
        (["siting.count=2", "siting.budget=900"], "opening_cost is zero"),
        (["siting.count=2", "siting.keep=['Nrth']"], "siting.keep: there is no station 'Nrth'"),
        (["siting.count=2", "siting.keep=East"], "write keep = ['East']"),
        (
            ["siting.count=2", "siting.keep=rent"],
            "stations.csv, row 3, column 'rent': '300' is nei",
        ),
        (["siting.opening_cost=ours"], "stations.csv, row 2, column 'ours': 'yes' is not a number"),
        (["siting.opening_cost=rnt"], "Did you mean 'rent'?"),
        (["siting.count=2", "budget.total=3"], "give only one"),
        (["siting.count=2", "solver.smoothing=0.1"], "cannot be used with solver.smoothing"),
        (["siting.count=2", "booked.file=booked.csv"], "could close '02', where bookings stand"),
    ],
)
def test_a_request_that_cannot_be_met_is_named(tmp_path, settings, expected):
    assert expected in refusal(tmp_path, *settings, stations_csv=STATIONS, booked_csv=BOOKED)


def test_serve_all_outweighs_the_opening_costs_that_are_charged(tmp_path):
    def reward(*settings):
        study = load(tmp_path, "reward=serve_all", *settings, stations_csv=STATIONS)
        return float(study.problem.reward)

    assert reward("siting.opening_cost=rent") == pytest.approx(reward() + 1200.5)
    assert reward("siting.opening_cost=rent", "siting.budget=800") == reward()
