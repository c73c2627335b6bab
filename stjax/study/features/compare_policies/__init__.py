"""Compare the plan with four simpler policies."""
