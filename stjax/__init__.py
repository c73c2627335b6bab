"""Capacitated spatiotemporal matching in JAX."""
