"""Configs, a planner's tables and maps, and stored results."""
