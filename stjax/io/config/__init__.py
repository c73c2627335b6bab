"""The config: its keys, and how it is read, changed and written."""

from stjax.io.config.loading import (
    DATASET_PREFIX,
    config_keys,
    dump_config,
    load_config,
    with_values,
)
from stjax.io.config.schema import Config

__all__ = ["DATASET_PREFIX", "Config", "config_keys", "dump_config", "load_config", "with_values"]
