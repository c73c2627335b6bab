"""Solved problems of one shape, so that the analyses' tests share one compiled solver."""

from functools import cache

import numpy as np

import stjax
from stjax import analysis
from tests.oracles import random_problem

SHAPE = POINTS, TYPES, STATIONS, PERIODS = 24, 3, 4, 18
TIMES = (np.arange(PERIODS) + 0.5) / 3 - 2
SENSITIVITY, PREFERRED = np.array([0.6, 1.5, 0.25]), np.array([1.0, 0.2, 1.9])
COSTS = {
    "delay": np.outer(SENSITIVITY, TIMES + 2),
    "two_sided": np.outer(SENSITIVITY, np.maximum(-1.7 * TIMES, TIMES)),
    "shifted": (TIMES - PREFERRED[:, None]) ** 2,
    "concave": np.sqrt(abs(TIMES - PREFERRED[:, None])),
}


def problem_of(kind, seed=0):
    """A kind of `random_problem`, or ample capacity with one of the temporal `COSTS`."""
    if kind in COSTS:
        return problem_of("sensitivities", seed).replace(temporal_cost=COSTS[kind])
    problem = random_problem(seed, kind, shape=SHAPE, matrix=True)
    return problem.replace(reward=np.broadcast_to(problem.reward, TYPES))


@cache
def solved(kind, seed=0):
    return stjax.solve(problem_of(kind, seed), tolerance=1e-10)


def plan_of(problem, joint):
    """A `Plan` from mass by (points, types, stations, periods)."""
    schedule = joint.sum(0).swapaxes(0, 1)
    return analysis.Plan(problem, assignment=joint.sum(-1), schedule=schedule)
