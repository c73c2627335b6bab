"""The generated pages. The gallery's scripts run here, with their own assertions."""

import dataclasses
import importlib
import json
import types

import pytest

pytest.importorskip("jupytext", reason="the manual needs the docs extra")

from docs.site import gallery
from tests.marks import long

FIRST = gallery.EXAMPLES / "first_solve.py"
OTHERS = long(*([script] for script in gallery.SCRIPTS if script != FIRST))  # `make docs` runs all


@pytest.mark.parametrize("script", [FIRST, *OTHERS], ids=lambda path: path.stem)
def test_an_example_runs_and_draws(script):
    files = {path.suffix: path for path in gallery.run(script)}
    assert f"]({files['.png'].name})" in files[".md"].read_text("utf-8")
    cells = json.loads(files[".ipynb"].read_text("utf-8"))["cells"]
    assert {cell["cell_type"] for cell in cells} == {"markdown", "code"}
    assert f"../examples/{script.name}" in (gallery.ROOT / "docs/gallery.md").read_text("utf-8")


def test_the_reference_warns_of_a_name_without_a_docstring(monkeypatch, caplog):
    monkeypatch.syspath_prepend(gallery.ROOT / "docs" / "site")
    module = types.ModuleType("module")
    module.good, module.bare = dataclasses.replace, lambda: None
    module.Record = dataclasses.make_dataclass("Record", ["field"])
    module.__all__ = ["Record", "bare", "good"]
    entries = list(importlib.import_module("hooks").reference(module))
    assert entries[1:] == ["::: module.bare", "::: module.good", "::: module.Record"]
    assert [record.args[1] for record in caplog.records] == ["bare", "Record"]
