"""The code in the README and the docs runs and prints what they show, and their links resolve.

A `python` or `sh` block is run. A `text` block is not, and directly after one that is, it is that
block's output.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pymanopt_mc.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)
# .ci/run runs the README's commands whole.
INSTALL = re.compile(r"^python3 -m venv .* && \.venv/bin/(pytest -n auto$)?", re.MULTILINE)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def blocks(page):
    """The line, language, code and shown output of each block that runs."""
    text = page.read_text(encoding="utf-8")
    found = [(text.count("\n", 0, b.start()) + 1, *b.groups()) for b in BLOCK.finditer(text)]
    return [block for block in found if block[1] != "text"]


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def links(page):
    return [link for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)) if "://" not in link]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def form(output):
    """The output without its numbers, whose digits depend on the processor."""
    return re.sub(r"-?\d[\d.]*(e[-+]?\d+)?", "#", output).split()


def status(command):
    """Run a line of a shell. A plain call of ours runs here, which saves starting Python."""
    if re.fullmatch(r"pymanopt-mc [^|<>&;$*]*", command):
        return main(shlex.split(command)[1:])
    return subprocess.run(["bash", "-eo", "pipefail", "-c", INSTALL.sub("", command)]).returncode


@each([page for page in PAGES if blocks(page)])
def test_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capfd):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": "__main__"}
    for line, language, code, shown in blocks(page):
        where = f"{page.name}, line {line}"
        assert language in ("python", "sh"), f"{where}: mark the block as python, sh or text"
        if language == "python":
            exec(compile("\n" * line + code, page, "exec"), names)
        else:
            for command in code.splitlines():
                assert status(command) == 0, where
        printed = capfd.readouterr().out
        if shown is not None:
            assert form(printed) == form(shown), where


@each([page for page in PAGES if links(page)])
def test_links_resolve(page):
    for link in links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_readme_lists_every_page():
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= set(links(PAGES[0]))
