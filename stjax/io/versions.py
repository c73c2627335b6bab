"""The one rule for stored files that come from a later release."""

from stjax.io.errors import InputError


def refuse_newer(label: object, found: object, supported: int) -> None:
    """Raise if the `format_version` found in a config, result or checkpoint is too high."""
    if isinstance(found, int | float) and found > supported:
        raise InputError(
            f"{label} has format_version {found}, and this stjax reads up to {supported}. "
            "Upgrade stjax."
        )
