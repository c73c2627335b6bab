import dataclasses

import jax
import pytest

from stjax.kernels import curvature, tiles
from stjax.kernels.devices import Devices
from stjax.solvers import hessian


@pytest.fixture
def small_tiles(monkeypatch):
    """Send even a small problem through the tiled pass, in several slabs and chunks."""
    small = staticmethod(lambda mesh=None: Devices(mesh, 2**8, 2**9, 2**8, 2**8))
    monkeypatch.setattr(Devices, "of", small)


@pytest.fixture
def few_are_many(monkeypatch):
    """Treat a few dozen stations as thousands: a list of edges, and bounds that are not stored."""
    monkeypatch.setattr(curvature, "_FEW_STATIONS", 8)
    monkeypatch.setattr(hessian, "_WIDE", 8)
    monkeypatch.setattr(tiles, "STORED_BOUNDS", 0)
    # Programs are cached by their devices, so these must differ from those of any other test.
    usual = Devices.of
    marked = staticmethod(lambda mesh=None: dataclasses.replace(usual(mesh), batch_terms=1))
    monkeypatch.setattr(Devices, "of", marked)


@pytest.fixture
def optimised():
    """Compile with XLA's optimisations, as users do."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
