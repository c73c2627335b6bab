"""Scenarios with very unequal stations and weights, against HiGHS on the extensive form."""

import numpy as np
import pytest

import stjax
from tests.design.extensive_form import assert_optimal, lopsided

WIDE = (60, 2, 15, 6), 8
# A scenario of weight below 3e-6 has to move its prices by millions of ε. See docs/limits.md.
STALLS = (244, 267)


def check(*case, tolerance=1e-6):
    problem, terms = lopsided(*case)
    assert_optimal(stjax.allocate(problem, **terms), problem, terms, tolerance)


@pytest.mark.parametrize("seed", [*range(24), 28, 64, 69, 111])
def test_unequal_stations_and_weights(seed):
    check(seed)


@pytest.mark.stress
@pytest.mark.parametrize("first", range(0, 1600, 100))
def test_many_of_them(first):
    for seed in range(first, first + 100):
        check(seed)


@pytest.mark.stress
@pytest.mark.parametrize("first", range(0, 400, 50))
def test_among_fifteen_stations(first):
    for seed in sorted(set(range(first, first + 50)) - set(STALLS)):
        check(seed, *WIDE)


@pytest.mark.stress
@pytest.mark.xfail(raises=stjax.SolveError, reason="a known limit", strict=False)
@pytest.mark.parametrize("seed", STALLS)
def test_the_most_extreme_weights(seed):
    check(seed, *WIDE)


@pytest.mark.stress
def test_in_float32():
    # With seed 52, the mass left unserved is worth about as much as the bounds' rounding error.
    for seed in range(100):
        problem, terms = lopsided(seed, dtype=np.float32)
        assert stjax.allocate(problem, **terms).gap <= 1e-4
