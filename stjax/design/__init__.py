"""Decisions about capacity, made together with the plan."""
