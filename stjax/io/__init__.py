"""Configs, a planner's tables and maps, and stored results."""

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
