"""The examples in the README and the docs run, and their links lead somewhere."""

import ast
import re
import shlex
import shutil
from pathlib import Path

import pytest

from docs.site import reference
from stjax.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text(path):
    return path.read_text(encoding="utf-8")


def examples(page):
    return [block for block in BLOCK.findall(text(page)) if block[0] in ("python", "console")]


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    names = {"__name__": "__main__"}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            for command in re.findall(r"^\$ stjax (.*)", code, re.MULTILINE):
                assert main(shlex.split(command, comments=True)) == 0, command


def test_the_generated_pages_are_up_to_date():
    for path, generated in reference.pages().items():
        assert text(path) == generated, "run `make docs`"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", text(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    links = [
        (page, *link)
        for page in PAGES
        for link in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", text(page)))
    ]
    assert {page.name for page in PAGES[1:]} <= {Path(file).name for _, file, _ in links}
    for page, file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists(), (page.name, file)
        assert not anchor or anchor in anchors(target), (page.name, file, anchor)


def test_the_messages_that_troubleshooting_quotes_are_the_products():
    trees = (ast.parse(text(path)) for path in (ROOT / "stjax").rglob("*.py"))
    constants = (
        node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)
    )
    source = "\n".join(str(node.value) for node in constants)
    quoted = re.findall(r'^\| "(.+?)" \|', text(ROOT / "docs" / "troubleshooting.md"), re.MULTILINE)
    assert len(quoted) > 20
    assert [part for each in quoted for part in each.split("…") if part.strip() not in source] == []
