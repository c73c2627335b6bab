"""The parts of `stjax.io` import one another in one direction only."""

import ast
from pathlib import Path

import stjax.io

ORDER = "errors notes versions text atomic sections spreadsheets tables geo datasets".split()  # noqa: SIM905
ROOT = Path(stjax.io.__file__).parent


def test_each_part_imports_only_earlier_ones():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        part = path.relative_to(ROOT).parts[0].removesuffix(".py")
        allowed = ORDER[: ORDER.index(part) + 1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (prefix + alias.name for alias in node.names):
                    if name.startswith("stjax.io."):
                        assert name.split(".")[2] in allowed, f"{path} imports {name}"
