"""Timings of stjax beside other solvers. Run `python -m experiments.benchmarks --help`."""
