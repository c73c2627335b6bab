"""Opening hours, windows, uptake, travel tables by type and `exclude`, against HiGHS."""

import datetime as dt

import numpy as np
import pytest

import stjax
from stjax.io import InputError, load_config, load_study
from stjax.study.config_file import dump_config
from stjax.study.inputs.hours import read_week
from tests.io.small_study import STATIONS, load, notes, refusal
from tests.study.polling import AREAS, HOURS, Morning


def hours(case):
    case.capacity *= [[0, 0.5, 1, 1, 1, 0], [1, 1, 0, 0.75, 1, 1], [0, 1, 1, 1, 1, 0]]
    return {
        "capacity.hours": "Mo-Fr 09:00-13:00; Sa 08:00-14:00",
        "capacity.hours_column": "open",
        "stations.rows.0.open": "9:30am-1pm",
        "stations.rows.1.open": "Mo 08:00-10:00, 11:15-18:00",
    }


def preferred_hour(case):
    case.waiting[0] = 0.5 * np.array([2 * 2.5, 2 * 1.5, 2 * 0.5, 0.5, 1.5, 2.5])
    return {"types.car.preferred": "11:00", "temporal_cost.early": 2}


def window(case):
    case.waiting[0, HOURS < 10] = case.waiting[1, HOURS >= 11] = np.inf
    return {"types.car.earliest": "2027-03-01T10:00", "types.bus.latest": "11:00"}


def uptake(case):
    case.demand *= 600 / case.demand.sum() * np.array([0.7, 1])
    return {"types.car.uptake": 0.7, "demand.total": 600}


def one_table(case):
    case.travel[:, 1] = np.random.default_rng(0).uniform(1, 20, (AREAS, 3))
    case.travel[::2, 1, 0] = np.inf
    return {"types.bus.travel_table": case.table(1)}


def two_tables(case):
    return one_table(case) | {"spatial_cost.table": case.table(0)}


def exclude(case):
    values = two_tables(case) | {"stations.exclude.id": "S1"}
    rota = [
        {"period": t + 1, **{f"S{i}": int(c) for i, c in enumerate(column)}}
        for t, column in enumerate(case.capacity.T)
    ]
    case.capacity[1] = 0
    return values | {"capacity.table.rows": rota}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "rule", [hours, preferred_hour, window, uptake, one_table, two_tables, exclude]
)
def test_a_rule_gives_the_optimum_of_its_linear_program(rule, seed):
    case = Morning(seed)
    without, problem = case.best(), load_study(case.config(rule(case))).problem
    assert case.best() != pytest.approx(without, rel=1e-4)
    assert stjax.solve(problem, solver=stjax.Simplex()).welfare == pytest.approx(case.best())


def test_types_with_their_own_tables_are_listed_and_drawn_once(tmp_path):
    case = Morning(0)
    values = two_tables(case)
    outcome = stjax.run(case.config(values))
    booked, flows = outcome.tables["bookings"], outcome.tables["catchments"]
    assert outcome.tables["access_by_area"]["demand"].tolist() == case.demand.sum(1).tolist()
    assert booked["count"].sum() == case.demand.sum()
    assert outcome.summary["bookings"]["welfare"] == pytest.approx(case.best())
    at = (flows[axis].str[1].astype(int) for axis in ("area", "station"))
    paid = case.travel[next(at), (flows["type"] == "bus") * 1, next(at)]
    np.testing.assert_allclose(flows["spatial_cost_per_head"], paid)

    # Each booking is judged by the table of its own type.
    rows = [{"area": "A0", "type": kind, "station": "S0", "period": 6} for kind in ("car", "bus")]
    standing = load_study(case.config(values | {"booked.rows": rows})).standing
    assert standing.reasons.tolist() == ["trip not allowed"]
    assert (standing.kept.type.tolist(), standing.travel.tolist()) == ([0], [case.travel[0, 0, 0]])


def in_hours(week):
    return [
        [tuple(end / dt.timedelta(hours=1) for end in span) for span in sorted(day)] for day in week
    ]


OFFICE = [[(9, 17)]] * 5 + [[(9, 12)], []]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Mo-Fr 09:00-17:00; Sa 09:00-12:00", OFFICE),
        ("Mon–Fri: 9am – 5pm, Saturday 9 am to noon, Sun closed", OFFICE),
        ("Weekdays 9-5\nSat. 9.00-12.00", OFFICE),
        ("Mo,Tu, We & Th and Fr 0900-1700 | Sa 9-12;", OFFICE),
        ("09:00-17:00; Sa 09:00-12:00; Su off", OFFICE),
        ("09:00-12:00, 13:00-17:00", [[(9, 12), (13, 17)]] * 7),
        ("09:00-12:00; 13:00-17:00", [[(9, 12), (13, 17)]] * 7),
        ("Sa,Su 9-12,14-16", [[]] * 5 + [[(9, 12), (14, 16)]] * 2),
        ("Daily 22:00-02:00", [[(22, 26)]] * 7),
        ("Su-Mo 18:00-24:00", [[(18, 24)]] + [[]] * 5 + [[(18, 24)]]),
        ("24/7", [[(0, 24)]] * 7),
        ("Mo-Fr", [[(0, 24)]] * 5 + [[]] * 2),
        ("Closed", [[]] * 7),
    ],
)
def test_opening_hours_as_people_write_them(text, expected):
    assert in_hours(read_week(text, "here")) == expected


@pytest.mark.parametrize(
    "text",
    [
        "",
        "09:00",
        "9",
        "25:00-26:00",
        "09:60-12:00",
        "09:00-09:00",
        "9-12, 2-5",
        "Mo-Xy 9-17",
        "PH off",
        "by appointment",
        "2027-03-01 09:00-12:00",
        "09:00-12:00 13:00-17:00",
    ],
)
def test_what_is_no_opening_hours_is_refused(text):
    with pytest.raises(InputError, match=r"here: .* cannot be read as opening hours"):
        read_week(text, "here")


def test_hours_and_closures_agree_with_a_count_of_minutes(tmp_path):
    rng, days = np.random.default_rng(0), ["Mo", "Tu", "We", "Th", "Fr", "Sa", "Su"]
    for _ in range(20):
        is_open, rules = np.zeros((3, 7, 1440), bool), []
        for day in rng.choice(7, 4, replace=False):
            start, length = rng.integers(1440), rng.integers(1, 1440)
            for week in range(2):
                is_open.flat[(7 * week + day) * 1440 + start + np.arange(length)] = True
            ends = ("{:02}:{:02}".format(*divmod(m % 1440, 60)) for m in (start, start + length))
            rules.append(f"{days[day]} {'-'.join(ends)}")
        is_open[..., 720:750] = False
        keys = "time.unit=minute", "time.step=70", "time.periods=144", "capacity.per_period=70"
        keys += f"capacity.hours={'; '.join(rules)}", "capacity.closed=['12:00-12:30']"
        capacity = load(tmp_path, *keys).problem.capacity
        np.testing.assert_allclose(capacity[0], is_open[1].reshape(144, 70).sum(1), atol=1e-9)


def test_a_short_day_has_its_share_of_a_daily_capacity(tmp_path):
    hours = "capacity.hours=Mo-Tu 09:00-17:00; We 09:00-11:00"
    study = load(tmp_path, hours)
    assert study.problem.capacity.tolist() == [[1500, 1500, 375, 0], [500, 500, 125, 0]]
    assert "longest day counts as a whole day" in notes(study)
    weekly = load(tmp_path, hours, "time.unit=week", "capacity.closed=['2027-03-01']")
    np.testing.assert_allclose(weekly.problem.capacity[1, :2], 500 / 7 * np.array([1.25, 2.25]))


def test_a_preferred_hour_comes_back_each_day_and_survives_the_stored_config(tmp_path):
    keys = "time.unit=hour", "time.step=6", "time.periods=8", "types.older.preferred=10:00:00"
    study = load(tmp_path, *keys, "types.younger.earliest=6 am", "types.younger.latest=24:00")
    assert study.problem.temporal_cost[0].tolist() == [14, 2, 10, 22] * 2
    assert np.isfinite(study.problem.temporal_cost[1]).tolist() == [False, True, True, True] * 2
    (tmp_path / "stored.toml").write_text(dump_config(study.config), "utf-8")
    assert load_config(tmp_path / "stored.toml") == study.config


@pytest.mark.parametrize(
    ("keys", "allowed", "said"),
    [
        (["earliest=2027-03-02", "latest=2027-03-03"], [0, 1, 1, 0], ""),
        (["earliest=2027-03-02", "latest=2027-03-02"], [0, 1, 0, 0], ""),
        (["earliest=1", "latest=3"], [0, 1, 1, 0], ""),
        (["latest=2027-03-03T12:00:00"], [1, 1, 0, 0], "only a part of period 2027-03-03"),
        (["earliest=2028-03-01"], [0, 0, 0, 0], "nobody of this type is served"),
    ],
)
def test_a_window_holds_whole_periods(tmp_path, keys, allowed, said):
    study = load(tmp_path, *(f"types.older.{key}" for key in keys))
    assert np.isfinite(study.problem.temporal_cost).tolist() == [allowed, [1] * 4]
    assert said in notes(study) and bool(said) == ("types.older" in notes(study))


def test_visits_reach_the_problem(tmp_path):
    assert load(tmp_path, "types.younger.visits=[0, 3]").problem.visits == ((0,), (0, 3))


@pytest.mark.parametrize("heading", ["id", "site_id", "Clinic"])
def test_exclude_finds_the_ids_under_any_usual_heading(tmp_path, heading):
    stations = STATIONS.replace("id,", f"{heading},", 1)
    study = load(tmp_path, "stations.exclude.id=01", "capacity.total=80", stations_csv=stations)
    assert study.station_ids == ("02",) and study.problem.capacity.sum() == 80
    assert "capacity.total is shared among the stations" in notes(study)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (["capacity.hours=9 to late"], "capacity.hours: '9 to late' cannot be read"),
        (["capacity.hours_column=kind"], "row 3, column 'kind': 'hospital' cannot be read"),
        (["capacity.hours_column=hour"], "'capacity.hours_column'"),
        (["capacity.hours=09:00-17:00", "time.start=0"], "make time.start a date"),
        (["types.older.preferred=10:00:00"], "types.older.preferred is a time of day"),
        (["types.older.preferred=25:00"], "or a time of day such as '08:00', not '25:00'"),
        (["types.older.latest=2027-03-02", "time.start=0"], "types.older.latest is a date"),
        (["types.older.earliest=2027-03-03", "types.older.latest=2027-03-02"], "is not before"),
        (["types.older.earliest=0.2", "types.older.latest=0.8"], "no whole period"),
        (["types.older.uptake=-1"], "'types.older.uptake'"),
        (["types.older.visits=[1, 2]"], "'types.older.visits': The visits should start with 0"),
        (["types.older.visits=[0, 2, 2]"], "'types.older.visits': The visits should start with 0"),
        (["types.older.visits=[0, 4]"], "types.older.visits ends 4 periods after the first"),
        (["types.older.travel_table.file=t.csv"], "list it in types.older.travel_table.no_route"),
        (["solver.noise=1", "solver.smoothing=1"], "either 'noise' or 'smoothing'"),
        (["stations.exclude.id=01", "siting.count=1", "siting.keep=['01']"], "'01' is left out"),
    ],
)
def test_a_bad_value_is_named(tmp_path, keys, expected):
    assert expected in refusal(tmp_path, *keys, t_csv="area,station,minutes\n007,01,far\n")
