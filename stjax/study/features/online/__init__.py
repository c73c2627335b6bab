"""The config section of this feature."""

from stjax.io.sections import Section


class OnlineSection(Section):
    """It has no keys."""
