"""The config section of this feature."""

from stjax.io.sections import Section


class BookingsSection(Section):
    """It has no keys."""
