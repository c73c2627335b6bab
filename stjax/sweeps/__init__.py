"""Solve a family of problems, and tabulate the results.

`sweep.py` lists the points (`points.py`) and shares them among threads,
devices and processes (`parallel.py`). Each point becomes a row (`rows.py`) of the table
(`table.py`). It is solved (`cases.py`) in a batch, or from a guess that its neighbours give
(`warm_starts.py`), and differentiated through the function that builds its problem (`slopes.py`).
`metrics.py` adds further columns to a row, and `means.py` averages the rows over seeds.
"""
