"""A cold solve takes few steps, among a few stations and among hundreds."""

import numpy as np
import pytest

import stjax
from tests.certificates import assert_certified
from tests.oracles import KINDS, random_problem


def test_cold_solves_take_few_steps():
    steps = []
    for kind in KINDS:
        for seed in range(4):
            problem = random_problem(seed, kind, matrix=True)
            problem = problem.replace(reward=np.broadcast_to(problem.reward, 3))
            steps.append(int(stjax.solve(problem).steps))
    assert np.mean(steps) <= 35 and max(steps) <= 65


@pytest.mark.parametrize("kind", ["sensitivities", "scarce"])
def test_over_256_stations_are_certified_in_few_steps(kind):
    """At this size the points are tiled, and the coarsest level has a pass of its own."""
    solution = stjax.solve(random_problem(0, kind, shape=(4500, 1, 260, 2)))
    assert_certified(solution, 1e-6)
    assert solution.steps <= 75
