"""Solve a family of problems, and tabulate the results."""
