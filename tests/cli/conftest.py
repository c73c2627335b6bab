import pytest

from stjax.report.scene import Scene


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing is most of a small run's time."""
    monkeypatch.setattr(Scene, "pictures", lambda scene: [])
    monkeypatch.setattr("stjax.study.sweeping._draw", lambda *_: None)
