"""The examples in the README, the docs and the docstrings run, and their links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import stjax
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


def test_the_reference_names_the_whole_interface():
    page = text(ROOT / "docs" / "api.md")
    members = [name for name in dir(stjax.Solution) if not name.startswith("_")]
    for name in [*stjax.__all__, *members, *stjax.Status.__members__]:
        assert re.search(rf"`(stjax\.)?{name}\b", page), name
