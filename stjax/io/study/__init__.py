"""From a config and its tables to a `Study`, which holds the problem to solve."""
