"""The Python blocks of the README and the docs, and the examples, run from an empty folder."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

from jaxband._cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    pattern = rf"^```({'|'.join(languages)})\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python", "console")],
    ids=lambda page: page.name,
)
def test_page(page, capsys):
    """A `text` block after code must be in its output, and a `csv` block is a file to be read."""
    names, ran = {"__name__": "__main__"}, ""
    for language, code in blocks(page, "python", "console", "text output", r"csv \S+"):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "console":
            for line in code.replace("\\\n", " ").splitlines():
                assert main(shlex.split(line, comments=True)[1:]) == 0
        elif language.startswith("csv"):
            Path(language.split()[1]).write_text(code)
        else:
            ran += capsys.readouterr().out
            assert code.strip() in ran


@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_example(script, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"\d\.\d", capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        headings = re.findall(
            r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.MULTILINE
        )
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
        ]
