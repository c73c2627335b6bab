"""Importing a package's public names on their first use."""

import importlib
import sys
from collections.abc import Callable, Mapping


def lazy_names(
    package: str, modules: Mapping[str, str]
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """The `__getattr__` and `__dir__` of a package that imports its `__all__` on demand.

    Args:
        package: The package's name.
        modules: The module that defines each name. The other names of `__all__` are submodules.
    """
    namespace = vars(sys.modules[package])

    def find(name: str) -> object:
        if name in modules:
            namespace[name] = getattr(importlib.import_module(modules[name]), name)
            return namespace[name]
        if name in namespace["__all__"]:
            return importlib.import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find, lambda: sorted({*namespace, *namespace["__all__"]})
