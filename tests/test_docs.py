"""The manual's examples run, and its links lead somewhere."""

import re
from typing import get_args

import pytest

from sparsestream._filters.registry import FILTERS
from sparsestream._protocol.errors import Code
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_python_examples_run(page, url, client, capsys):
    names = {}
    for example in examples(page):
        exec(example.replace("http://127.0.0.1:8000", url), names)
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_algorithm_and_error_code_is_documented():
    assert [name for name in FILTERS if f"`{name}`" not in (ROOT / "docs/algorithms.md").read_text()] == []
    assert [code for code in get_args(Code) if f"`{code}`" not in (ROOT / "docs/protocol.md").read_text()] == []
