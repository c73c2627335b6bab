"""Which cases of a test are quick ones."""

import pytest


def long(*cases):
    """These cases of `parametrize` run only under `make stress`. Each compiles its own program."""
    return [pytest.param(*case, marks=pytest.mark.stress) for case in cases]
