import dataclasses

import jax
import pytest

from stjax.kernels.devices import Devices, PassTuning
from stjax.solvers import hessian


@pytest.fixture
def small_tiles(monkeypatch):
    """Send even a small problem through the tiled pass, in several slabs and chunks."""
    small = staticmethod(lambda mesh=None: Devices(mesh, 2**8, 2**9, 2**8, 2**8))
    monkeypatch.setattr(Devices, "of", small)


@pytest.fixture
def few_are_many(monkeypatch):
    """Treat a few dozen stations as thousands: a list of edges, and bounds that are not stored."""
    monkeypatch.setattr(hessian, "_WIDE", 8)
    usual, tuning = Devices.of, PassTuning(exact_stations=8, stored_bounds=0)
    marked = staticmethod(lambda mesh=None: dataclasses.replace(usual(mesh), tuning=tuning))
    monkeypatch.setattr(Devices, "of", marked)


@pytest.fixture
def optimised():
    """Compile with XLA's optimisations, as users do."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
