"""Passes over the demand: the soft choice, taken densely or by tiles, on one device or many."""
