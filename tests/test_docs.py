"""Runs every example in the docstrings, the README and the manual. A page's examples share their variables."""

import doctest
import importlib
import pkgutil
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import rfpjax
from rfpjax.cli import main

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
def test_the_examples_of_a_page_run_and_converge(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables, examples = {}, EXAMPLE.findall(page.read_text())
    for example in examples:
        exec(compile(example, page.name, "exec"), variables)
    solutions = [value for value in variables.values() if hasattr(value, "status")]
    assert all(np.all(solution.converged) for solution in solutions)
    # A page that binds no solution must check its results itself.
    assert solutions or all("assert " in example for example in examples)


def test_the_shell_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (script,) = re.findall(r"^```sh\n(.*?)^```", (ROOT / "docs" / "files.md").read_text(), re.DOTALL | re.MULTILINE)
    for line in script.splitlines():
        assert (main(line.split()[1:]) if line.startswith("rfpjax") else subprocess.call(line, shell=True)) == 0
    assert len((tmp_path / "assignment.csv").read_text().splitlines()) == 4


def test_docstrings():
    names = [found.name for found in pkgutil.walk_packages(rfpjax.__path__, "rfpjax.") if "__main__" not in found.name]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 10 and not any(result.failed for result in results)


def test_links_lead_somewhere():
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links and [link for link in links if not link.exists()] == []
