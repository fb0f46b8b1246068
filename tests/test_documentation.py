"""The examples in the docstrings, the README and the manual run, and its links lead somewhere."""

import doctest
import re
from pathlib import Path

import pytest

import gpucpd

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def _in_an_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "name", ["constraints", *(n for n in gpucpd.__all__ if not n.endswith("Warning"))]
)
def test_docstring_examples(name):
    test = doctest.DocTestParser().get_doctest(getattr(gpucpd, name).__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted
    assert not failed


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_the_examples_of_a_page(page):
    namespace = {"__name__": "example"}
    for number, code in enumerate(EXAMPLE.findall(page.read_text("utf-8")), start=1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)
    assert "gpucpd" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
