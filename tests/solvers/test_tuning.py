"""A solver's constants are values, and a subclass of `Newton` takes its place."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax
from stjax.solvers.step import Scaling
from tests.certificates import assert_certified
from tests.oracles import random_problem


class Timid(stjax.Newton):
    share: float

    def step(self, *args):
        step = super().step(*args)
        return step._replace(change=self.share * step.change)


def test_a_subclass_takes_the_steps_on_the_schedule_that_it_is_given():
    problem, scaling = random_problem(0), Scaling(shrink=0.6, fastest_shrink=0.6)
    moving, still = (
        stjax.solve(problem, solver=Timid(share, scaling=scaling), throw=False)
        for share in (1.0, 0.0)
    )
    assert_certified(moving, 1e-6)
    smoothing = np.asarray(moving._result.history[:5, 1])
    assert_allclose(smoothing[1:] / smoothing[:-1], 0.6)
    assert not still.converged and jnp.isfinite(still.gap)


def test_a_field_that_cannot_be_traced_is_refused():
    with pytest.raises(ValueError, match="Each field of Timid must hold numbers"):
        stjax.solve(random_problem(0), solver=Timid("half"))
