"""What a sweep writes beside its table.

`topics.py` sorts the columns into topics. Each has a figure (`figures.py`) and a table for a paper
(`tables.py`), and `page.py` writes them all and shows them on one page.
"""

from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

PAGE = "sweep.html"

Publish: TypeAlias = Callable[[str, Callable[[Path], object]], Path]
"""Makes the named file from what a function writes to the path that it is given."""
