import pytest

from stjax.kernels.devices import Devices


@pytest.fixture
def small_tiles(monkeypatch):
    """Send even a small problem through the tiled pass, in several slabs and chunks."""
    small = staticmethod(lambda mesh=None: Devices(mesh, 2**8, 2**9, 2**8, 2**8))
    monkeypatch.setattr(Devices, "of", small)
