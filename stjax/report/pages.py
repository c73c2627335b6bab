"""What the HTML pages share. Each is one file, with no scripts and nothing to fetch."""

import base64
import re
from pathlib import Path
from typing import Any

import jinja2
from PIL import Image

from stjax.report import words


def templates() -> jinja2.Environment:
    """The pages' templates, by their paths in the package. They escape all text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("stjax", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": words.number,
        "percent": words.percent,
        "gap": words.gap,
        "rough": words.rough,
        "measure": words.measure,
        "series": words.series,
        "within": words.within,
        "headings": lambda html: re.findall(r'<h2 id="(\w+)">(.*?)</h2>', html),
        "rows": lambda table: table.to_dict("records"),
    }
    return environment


def embedded(path: Path) -> dict[str, Any]:
    """The attributes of an image that carries its own data, at a size that suits the text."""
    with Image.open(path) as image:
        width, height = image.size
    data = base64.b64encode(path.read_bytes()).decode()
    return {
        "src": f"data:image/png;base64,{data}",
        "width": width * 3 // 4,
        "height": height * 3 // 4,
    }
