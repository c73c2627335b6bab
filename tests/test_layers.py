"""Each layer imports only from those above it, and `import stjax` stays light."""

import ast
import importlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import stjax

LAYERS = [
    *("model", "kernels", "runtime", "solvers", "design", "online", "theory", "analysis"),
    *("sweeps", "plot", "io", "report", "study", "cli"),
]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_ones(layer):
    later = {f"stjax.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]}
    for path in (Path(stjax.__file__).parent / layer).rglob("*.py"):
        if path.parts[-2:] == ("io", "__init__.py"):  # it also offers the public names of `study`
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                found = {".".join((prefix + alias.name).split(".")[:2]) for alias in node.names}
                assert not found & later, f"{path} imports {found & later}"


def test_the_package_and_the_commands_help_load_no_numerical_library():
    script = """
import sys, stjax
from stjax.cli import main
for command in ([], ["init"], ["check"], ["run"], ["sweep"], ["compare"]):
    assert main([*command, "--help"]) == 0
assert not {"jax", "numpy", "pydantic"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.DEVNULL)


@pytest.mark.parametrize("name", ["stjax", "stjax.io"])
def test_type_checkers_see_the_names_that_a_package_loads(name):
    package = importlib.import_module(name)
    source = ast.parse(Path(package.__file__).read_text(encoding="utf-8"))
    for_type_checkers = next(node for node in source.body if isinstance(node, ast.If))
    declared = {
        alias.name: getattr(importlib.import_module(node.module), alias.name)
        for node in for_type_checkers.body
        for alias in node.names
    }
    assert declared == {name: getattr(package, name) for name in package.__all__}
    assert not hasattr(package, "no_such_name")


def test_import_loads_no_heavy_library_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
from stjax import *
assert not {"pandas", "matplotlib", "pyogrio", "shapely", "pydantic"} & sys.modules.keys()
assert before.items() <= jax.config.values.items()
jax.config.update("jax_num_cpu_devices", 2)  # fails once a backend has started
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_class_name_means_one_thing():
    trees = (
        ast.parse(path.read_text("utf-8")) for path in Path(stjax.__file__).parent.rglob("*.py")
    )
    names = Counter(
        node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []
