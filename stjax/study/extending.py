"""How a config that `extends` another is laid over it."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from stjax.io.sections import Section, as_list

_ORIGINS = {"file", "rows"}  # of a table, which has only one


class Extension(Section):
    """The keys that are resolved as a file is read, so that a `Config` has neither."""

    extends: Annotated[str, Field(min_length=1)] | None = None
    """Another config to start from, which may extend a third. Sections are merged key by key. Any
    other value replaces the one that was there, and so do a list and a swept range. A table's
    `file` replaces its `rows`, and the reverse. File names stay relative to the config that gives
    them."""
    unset: Annotated[list[str], BeforeValidator(as_list)] = Field([])
    """With `extends`, dotted keys or whole sections of that config to leave out, as in
    `["capacity.shares", "sweep"]`."""


def merged(base: dict[str, Any], own: dict[str, Any], section: str = "") -> dict[str, Any]:
    """`base` with the values of `own`. Its keys keep their order, and new ones follow."""
    if isinstance(own.get("file"), str) or isinstance(own.get("rows"), list):
        base = {key: x for key, x in base.items() if key not in _ORIGINS or isinstance(x, dict)}
    inner = {
        key: merged(base[key], value, f"{section}.{key}")
        for key, value in own.items()
        if isinstance(value, dict) and isinstance(base.get(key), dict)
    }
    return base | own | ({} if section == ".sweep.values" else inner)
