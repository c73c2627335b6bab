"""Configs, a planner's tables and maps, and stored results.

Data flows one way: files become a `Study`, whose problem is solved, and a solved study becomes the
tables of a `Result`. Each name is imported on first use, so reading a config does not load JAX.
"""

from typing import TYPE_CHECKING

from stjax.lazy import lazy_names

if TYPE_CHECKING:
    from stjax.io.errors import InputError
    from stjax.study.config import Config
    from stjax.study.config_file import load_config, with_values
    from stjax.study.results.folder import Result, load_result
    from stjax.study.study import Study, load_study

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
    "Config": "stjax.study.config",
    **dict.fromkeys(("load_config", "with_values"), "stjax.study.config_file"),
    **dict.fromkeys(("Result", "load_result"), "stjax.study.results.folder"),
    "InputError": "stjax.io.errors",
    **dict.fromkeys(("Study", "load_study"), "stjax.study.study"),
}

if not TYPE_CHECKING:  # hidden from type checkers, which would otherwise accept any name
    __getattr__, __dir__ = lazy_names(__name__, _MODULES)
