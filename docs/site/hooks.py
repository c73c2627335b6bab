"""The pages that MkDocs generates: the home page, the reference and the gallery."""

import importlib
import inspect
import logging
import re
from collections.abc import Iterator
from types import ModuleType

import gallery
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

MODULES = ("stjax", "stjax.build", "stjax.plot", "stjax.analysis", "stjax.theory", "stjax.io")

_log = logging.getLogger("mkdocs.hooks")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (gallery.ROOT / "README.md").read_text("utf-8")
    pages = {
        "index.md": re.sub(r'(\]\(|src=")docs/', r"\1", readme).encode(),
        "LICENSE": (gallery.ROOT / "LICENSE").read_bytes(),
    }
    for module in map(importlib.import_module, MODULES):
        pages[f"reference/{module.__name__}.md"] = "\n\n".join(reference(module)).encode()
    for path in gallery.EXAMPLES.glob("*.py"):
        made = gallery.files(path) if path in gallery.SCRIPTS else []
        pages |= {f"examples/{each.name}": each.read_bytes() for each in [path, *made]}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point the links that leave `docs/` in a checkout at the pages made from those files."""
    markdown = markdown.replace("](../README.md", "](index.md")
    markdown = re.sub(r"\]\(\.\./examples/(?!town)(\w+)\.py\)", r"](examples/\1.md)", markdown)
    return markdown.replace("](../examples/", "](examples/")


def reference(module: ModuleType) -> Iterator[str]:
    """A module's page for mkdocstrings, functions first. A name without a docstring is reported."""
    options = "options: {members: false, heading_level: 1, show_root_full_path: true}"
    yield f"::: {module.__name__}\n    {options}"
    for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
        value = getattr(module, name)
        if inspect.ismodule(value):
            continue
        # Dataclasses and named tuples write their signature in place of a missing docstring.
        if not value.__doc__ or value.__doc__.startswith(f"{name}("):
            _log.warning("%s.%s is public and has no docstring.", module.__name__, name)
        yield f"::: {module.__name__}.{name}"
