"""Configs, a planner's tables and maps, and stored results.

Data flows one way: files become a `Study`, whose problem is solved, and a solved study becomes the
tables of a `Result`. Each name is imported on first use, so reading a config does not load JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stjax.io.config import Config, load_config, with_values
    from stjax.io.errors import InputError
    from stjax.io.results.folder import Result, load_result
    from stjax.io.study.loading import load_study
    from stjax.io.study.study import Study

__all__ = [
    "Config",
    "InputError",
    "Result",
    "Study",
    "load_config",
    "load_result",
    "load_study",
    "with_values",
]

_MODULES = {
    **dict.fromkeys(("Config", "load_config", "with_values"), "config"),
    **dict.fromkeys(("Result", "load_result"), "results.folder"),
    "InputError": "errors",
    "Study": "study.study",
    "load_study": "study.loading",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
