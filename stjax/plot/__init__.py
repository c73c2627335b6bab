"""Pictures of a `Solution`. Each function draws on a matplotlib `Axes` and returns it.

Without `ax`, a function opens a new figure in pyplot. Matplotlib is imported on the first call.
Stations and types are numbered from 0, as they are in the solution's arrays.

Examples:
    The examples of this module share one problem, with two points and two stations on a line.

    >>> import matplotlib.pyplot as plt
    >>> from stjax import plot
    >>> line = stjax.Distance([0.0, 2.0], [0.0, 2.0])
    >>> problem = stjax.Problem([[1, 3], [1, 0]], [[2, 3], [3, 3]], line, [[0, 3], [0, 1]], 5)
    >>> solution = stjax.solve(problem)
    >>> figure, (left, right) = plt.subplots(1, 2, layout="constrained")
    >>> _ = plot.schedule(solution, ax=left), plot.prices(solution, ax=right)
    >>> plt.close(figure)
"""

from stjax.plot.solution import cells, convergence, prices, schedule

__all__ = ["cells", "convergence", "prices", "schedule"]
