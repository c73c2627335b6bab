"""The figures and the table of "Capacitated Spatiotemporal Matching", recomputed."""
