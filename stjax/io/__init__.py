"""Configs, a planner's tables and maps, and stored results."""

from stjax.io.config import Config, load_config, with_values
from stjax.io.errors import InputError
from stjax.io.loading import load_study
from stjax.io.study import Study

__all__ = ["Config", "InputError", "Study", "load_config", "load_study", "with_values"]
