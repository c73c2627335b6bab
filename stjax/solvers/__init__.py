"""From a problem to a certified, differentiable solution."""
