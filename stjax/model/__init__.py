"""The problem, its costs, and the builders that make its arrays."""
