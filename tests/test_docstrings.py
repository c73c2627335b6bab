"""Every public name has a docstring with an example, and every example prints what it says."""

import doctest
import functools
import importlib
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stjax

ROOT = Path(__file__).parents[1]
MODULES = ["stjax", "stjax.analysis", "stjax.build", "stjax.io", "stjax.plot", "stjax.theory"]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in map(importlib.import_module, MODULES)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
SOURCES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "stjax").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


def run(test):
    report = []
    failed, _ = doctest.DocTestRunner().run(test, out=report.append, clear_globs=False)
    assert not failed, "".join(report)
    return test.globs


@functools.cache
def shared_names(package):
    """The four imports that the reference assumes, and what the package's own example defines."""
    names = {"stjax": stjax, "jax": jax, "jnp": jnp, "np": np}
    text = importlib.import_module(package).__doc__ or ""
    return run(doctest.DocTestParser().get_doctest(text, names, package, None, 0))


@pytest.mark.parametrize("name", SOURCES)
def test_examples_print_what_they_say(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name)
    names = shared_names(".".join(name.split(".")[:2]))
    tests = [t for t in doctest.DocTestFinder().find(module, extraglobs=names) if t.examples]
    prompts = Path(module.__file__).read_text(encoding="utf-8").count(">>> ")
    assert sum(len(test.examples) for test in tests) == prompts, "doctest misses an example"
    for test in tests:
        run(test)


def faults(value):
    """What the docstring of a public function or class lacks."""
    text = value.__doc__ or ""
    # Without the heading, the reference would show an example as a quotation.
    if ">>> " not in text.partition("Examples:")[2]:
        yield "an Examples section"
    if inspect.isclass(value):
        for name, member in inspect.getmembers(value):
            function = member.fget if isinstance(member, property) else member
            ours = str(getattr(function, "__module__", "")).startswith("stjax")
            if ours and inspect.isroutine(function) and name[0] != "_" and not function.__doc__:
                yield f"a docstring for {name}"
    else:
        for name, parameter in inspect.signature(value).parameters.items():
            described = re.search(rf"^ +{name}: ", text, re.MULTILINE)
            if not described and parameter.kind != parameter.VAR_KEYWORD:
                yield f"the argument {name}"


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented(name):
    assert not list(faults(PUBLIC[name]))


def test_a_missing_docstring_argument_or_example_is_noticed():
    def function(first, second):
        """Args:
        first: Described.
        """

    assert list(faults(function)) == ["an Examples section", "the argument second"]
    assert list(faults(lambda: None)) == ["an Examples section"]
