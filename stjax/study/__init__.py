"""A study, from its config to its outcome: what `run`, `check` and `sweep` have in common."""
