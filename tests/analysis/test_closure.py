"""Closing a station, against linear programs for both designs."""

import numpy as np
import pytest

from stjax import analysis
from tests.analysis.plans import PERIODS, problem_of
from tests.oracles import primal_lp


@pytest.mark.parametrize("kind", ["scarce", "forbidden", "preferred"])
@pytest.mark.parametrize(
    ("into", "shares", "bonus"),
    [(3, [0, 0, 0, 1], 0.0), ([0.5, 0, 0.3, 0], [0.5, 0, 0.3, 0], np.linspace(0, 1, PERIODS))],
)
def test_the_gain_is_the_difference_of_two_lps(kind, into, shares, bonus):
    problem = problem_of(kind)
    capacity = np.array(problem.capacity)
    capacity += np.outer(shares, capacity[1] + bonus)
    capacity[1] = 0
    gain = primal_lp(problem.replace(capacity=capacity)).welfare - primal_lp(problem).welfare
    closure = analysis.close_station(problem, 1, into=into, bonus=bonus)
    lower, upper = closure.bounds
    assert lower - 1e-8 <= gain <= upper + 1e-8 and upper - lower < 1e-3
    assert lower <= closure.gain <= upper
    assert closure.after.flow[1].sum() == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"station": 4}, "station must be from 0 to 3"),
        ({"into": 0.5}, "into must be the index of a station"),
        ({"into": 1}, "must not include the station that closes"),
        ({"into": [1, 0]}, "an index or 4 shares"),
        ({"into": [1, 0, 1, 0]}, "sum to at most 1"),
        ({"into": [1, 0, -1, 0]}, "must be zero or more"),
        ({"bonus": -1}, "bonus must be finite and zero or more"),
        ({"bonus": [1, 2]}, "bonus must be one number or 18"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        analysis.close_station(problem_of("scarce"), **{"station": 1, "into": 0} | change)
