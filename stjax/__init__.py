"""Capacitated spatiotemporal matching in JAX."""

from stjax.model.problem import Problem
from stjax.model.spatial import Distance, PairCost

__all__ = ["Distance", "PairCost", "Problem"]
