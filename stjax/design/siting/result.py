"""The status of a search, under the name by which sweeps import it."""

from stjax.design.siting.search import SitingStatus

__all__ = ["SitingStatus"]
