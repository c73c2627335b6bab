"""Capacity in each of its forms, and budgets."""

import numpy as np
import pytest

from tests.io.small_study import STATIONS, load, notes, refusal

TABLE = "capacity.table.file=c.csv"
PROFILE = "capacity.profile.file=p.csv"
ROTA = [[1, 2, 0, 4], [5, 6, 7, 8]]


def capacity(folder, *overrides, **files):
    return np.asarray(load(folder, *overrides, **files).problem.capacity)


def long_table(spell):
    rows = [f"0{i + 1},{spell(t + 1)},{ROTA[i][t]}\n" for i in range(2) for t in range(4)]
    return "station,date,capacity\n" + "".join(rows)


@pytest.mark.parametrize(
    ("overrides", "first_period"),
    [
        ([], [1500, 500]),
        (["capacity.per_period=30"], [30, 30]),
        (["capacity.total=80", "capacity.scale=2"], [30, 10]),
        (["capacity.share_by=kind", "capacity.shares={city=1, Hospital=3}"], [500, 1500]),
    ],
)
def test_flat_capacity(tmp_path, overrides, first_period):
    np.testing.assert_allclose(capacity(tmp_path, *overrides), np.outer(first_period, np.ones(4)))


@pytest.mark.parametrize(
    "table",
    [
        long_table("2027-03-0{}".format),
        long_table("{}.3.2027".format),
        long_table("{} Mar 2027".format),
        long_table("0{}/03/2027".format),
        long_table("3/{}/27".format),
        long_table(lambda day: 46446 + day),
        long_table(str),
        "station,2027-03-01,2027-03-02,2027-03-03,2027-03-04\n02,5,6,7,8\n01,1,2,closed,4\n",
        "id,name,Day 1,Day 2,Day 3,Day 4,Total\n1,North,1,2,0,4,7\n2,East,5,6,7,8,26\n",
        ",1,2,3,4\n1,1,2,0,4\n2,5,6,7,8\n",
        "Rota\ndate,East,North,notes\n2027-03-01,5,1\n2027-03-02,6,2\n2027-03-03,7,0,flood\n"
        "2027-03-04,8,4\n",
    ],
)
def test_long_and_wide_tables_agree(tmp_path, table):
    np.testing.assert_array_equal(capacity(tmp_path, TABLE, c_csv=table), ROTA)


def test_without_a_capacity_column_a_total_is_shared_equally(tmp_path):
    unnamed = STATIONS.replace("capacity", "beds")
    assert "'capacity.per_period' names this column" in refusal(tmp_path, stations_csv=unnamed)
    study = load(tmp_path, "capacity.total=16", stations_csv=unnamed)
    np.testing.assert_array_equal(study.problem.capacity, np.full((2, 4), 2))
    assert "taken as equal" in notes(study)


def test_unlisted_days_are_closed_and_reported(tmp_path):
    study = load(tmp_path, TABLE, c_csv="site,day,capacity\n01,2027-03-02,9\n02,2027-02-28,3\n")
    np.testing.assert_array_equal(study.problem.capacity, [[0, 9, 0, 0], [0, 0, 0, 0]])
    assert "does not list 7 of 8 pairs" in notes(study) and "left out 1 entries" in notes(study)


def test_days_add_up_into_weeks(tmp_path):
    table = "date,01,02\n" + "".join(f"2027-03-{day:02},{day},1\n" for day in range(1, 29))
    found = capacity(tmp_path, TABLE, "time.unit=week", c_csv=table)
    np.testing.assert_array_equal(found, [[28, 77, 126, 175], [7, 7, 7, 7]])


def test_hours_of_a_day(tmp_path):
    table = long_table(lambda hour: f"2027-03-01 {7 + hour}:00")
    study = load(tmp_path, TABLE, "time.unit=hour", "time.start=2027-03-01T08:00:00", c_csv=table)
    np.testing.assert_array_equal(study.problem.capacity, ROTA)
    assert study.period_labels[1] == "2027-03-01 09:00"


def test_an_ambiguous_date_needs_the_order_key(tmp_path):
    months = (TABLE, "time.start=2027-01-01", "time.step=31")
    table = "station,date,capacity\n01,02/03/2027,9\n"
    message = refusal(tmp_path, *months, c_csv=table)
    assert "row 2, column 'date': '02/03/2027' could be 02 March 2027 or 03 February" in message
    table = table.replace("02/03", "02/04")
    assert capacity(tmp_path, *months, "capacity.table.date_order=dmy", c_csv=table)[0, 2] == 9
    assert capacity(tmp_path, *months, "capacity.table.date_order=mdy", c_csv=table)[0, 1] == 9


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("station,date,capacity\n03,1,5\n", "row 2, column 'station': there is no station '03'"),
        ("station,date,capacity\n01,1,5\n1,1,6\n", "row 3, column 'date': duplicate entry"),
        ("station,date,capacity\n01,0,5\n", "row 2, column 'date': periods are numbered from 1"),
        ("station,date,capacity\n01,soon,5\n", "row 2, column 'date': 'soon' is not a date"),
        ("station,date,capacity\n01,2026-03-01,5\n", "no entry within the periods"),
        ("station,date,capacity\n01,13/3/2027,5\n01,3/14/2027,5\n", "order of the dates before"),
        ("station,date,am,pm\n01,1,5,6\n", "set capacity.table.value"),
        ("date,01,02\n1,5,\n", "row 2, column '02': the cell is empty"),
        ("date,01,Eats\n1,5,5\n", "header, column 'Eats': there is no station 'Eats'"),
        ("date,01,North\n1,5,5\n", "header, column 'North': duplicate of column 2"),
        (",1,2\n1,5,6\n2,7,8\n", "Head the first column 'station' or 'period'"),
    ],
)
def test_faults_in_a_capacity_table(tmp_path, table, message):
    assert message in refusal(tmp_path, TABLE, c_csv=table)


def test_closed_days_come_before_the_total(tmp_path):
    stations = STATIONS.replace(",city", ',"March 1, 2027, Tue"').replace("hospital", "")
    overrides = ("capacity.closed=[2027-03-04]", "capacity.closed_column=kind", "capacity.total=6")
    found = capacity(tmp_path, *overrides, stations_csv=stations)
    np.testing.assert_allclose(found, [[0, 0, 3, 0], [1, 1, 1, 0]])


def test_a_closed_weekday_takes_its_share_of_a_week(tmp_path):
    overrides = ("time.unit=week", "capacity.per_period=70", "capacity.closed=['Sundays', 2]")
    np.testing.assert_allclose(capacity(tmp_path, *overrides)[0], [60, 0, 60, 60])
    assert "'Someday' is not a date" in refusal(tmp_path, "capacity.closed=['Someday']")
    undated = ("time.start=0", "capacity.closed=['Sunday']")
    assert "make time.start a date" in refusal(tmp_path, *undated)


def test_a_profile_multiplies_each_station(tmp_path):
    found = capacity(tmp_path, PROFILE, p_csv="period,factor\n2,1\n1,50%\n3,closed\n4,2\n")
    np.testing.assert_array_equal(found, np.outer([1500, 500], [0.5, 1, 0, 2]))
    assert "no row for '2027-03-02'" in refusal(tmp_path, PROFILE, p_csv="period,factor\n1,1\n")


def test_smoothing_is_gaussian_and_uses_the_days_outside(tmp_path):
    from scipy.ndimage import gaussian_filter1d

    days = np.arange("2027-02-01", "2027-04-01", dtype="datetime64[D]")
    doses = np.random.default_rng(0).integers(0, 100, len(days))
    table = "date,doses\n" + "".join(f"{d},{n}\n" for d, n in zip(days, doses, strict=True))
    found = capacity(tmp_path, PROFILE, "capacity.profile.smoothing=2.5", p_csv=table)
    expected = gaussian_filter1d(doses.astype(float), 2.5, truncate=8)[28:32]
    np.testing.assert_allclose(found[1], 500 * expected, rtol=1e-7)


def test_shares_must_match_the_groups(tmp_path):
    by_kind = "capacity.share_by=kind"
    assert "row 3, column 'kind'" in refusal(tmp_path, by_kind, "capacity.shares={city=1}")
    assert "'van'" in refusal(tmp_path, by_kind, "capacity.shares={city=1, hospital=1, van=1}")
    assert "all capacity is zero" in refusal(tmp_path, "capacity.per_period=0", "capacity.total=1")


COSTED = "id,lon,lat,capacity,cost,most\n01,-79.39,43.69,1500,2,3000\n02,-79.32,43.68,500,5,\n"
BUDGET = ("budget.total=9000", "budget.unit_cost=cost", "budget.lower=100", "budget.upper=most")


@pytest.mark.parametrize(("basis", "size"), [("scale", [1, 1]), ("capacity", [6000, 2000])])
def test_a_budget_becomes_arguments_of_allocate(tmp_path, basis, size):
    assert load(tmp_path).allocation is None
    found = load(tmp_path, *BUDGET, f"budget.basis={basis}", stations_csv=COSTED).allocation
    assert found["budget"] == 9000
    np.testing.assert_allclose(found["unit_cost"], np.multiply([2, 5], size))
    np.testing.assert_allclose(found["lower"], np.divide(100, size))
    np.testing.assert_allclose(found["upper"], np.divide([3000, np.inf], size))


def test_impossible_budgets_are_explained(tmp_path):
    assert "lower costs 700" in refusal(tmp_path, *BUDGET, "budget.total=1", stations_csv=COSTED)
    crossed = refusal(tmp_path, *BUDGET, "budget.lower=4000", stations_csv=COSTED)
    assert "row 2, column 'most': budget.lower, 4000, is above" in crossed
    free = refusal(tmp_path, *BUDGET, stations_csv=COSTED.replace(",5,", ",0,"))
    assert "row 3, column 'cost': a unit cost must be above zero" in free
