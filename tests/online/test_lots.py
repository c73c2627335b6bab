"""The order in which a visit draws on lots, in cases that are worked out by hand."""

import jax
import numpy as np
import pytest

import stjax
from stjax.online.lots import Queue

NONE = np.full(3, -np.inf)


@jax.jit
def draw(resource, price, period, need):
    return Queue.of(resource, price).draw(resource.amount, period, need)


@pytest.mark.parametrize(
    ("cost", "price", "need", "taken", "charge", "paid"),
    [
        ([[0, 0, 0], [np.inf, 0, 0]], NONE, 1.0, [0, 1], 0, 0),  # the last to arrive
        ([[0, 0, np.inf], [np.inf, 0, 0]], NONE, 1.0, [1, 0], 0, 0),  # the first to expire
        ([[0, 0, np.inf], [np.inf, 0, 0]], [9, 1, 1], 1.0, [0, 1], 1, 0),  # unless it is needed
        ([[4, 4, np.inf], [1, 1, 1]], NONE, 3.0, [1, 2], 6, 6),  # the cheapest, then the dearer
        ([[4, 4, 4], [1, 1, 1]], [4, 4, 4], 1.0, [0, 1], 4, 1),
        ([[0, 0, 0], [-7, -7, -7]], [1e-9, 0, 0], 1.0, [0, 1], 0, -7),  # a target that is met
        ([[0, np.inf, 0], [0, 0, 0]], NONE, 3.0, [0, 2], np.inf, 0),
    ],
)
def test_a_visit_in_the_middle_period(cost, price, need, taken, charge, paid):
    found = draw(stjax.Resource([2.0, 2.0], cost), np.array(price, float), 1, need)
    assert found[0].tolist() == taken
    assert found[1:] == pytest.approx((charge, paid), abs=1e-6)
