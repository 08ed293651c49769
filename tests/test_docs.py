"""Every code example in the README, the docs and the docstrings runs, and so does the demo."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import cfpjax as cfp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run_with_jax_defaults(page):
    source = "\n".join(examples(page))
    assert re.search(r"assert |\.check\(\)", source)
    with jax.enable_x64(False):
        exec(compile(source, page.name, "exec"), {})


@pytest.mark.slow
@pytest.mark.parametrize(
    "function", [name for name in cfp.__all__ if ">>>" in getattr(cfp, name).__doc__]
)
def test_docstring_examples(function):
    (test,) = doctest.DocTestFinder(recurse=False).find(getattr(cfp, function), globs={})
    failed, attempted = doctest.DocTestRunner().run(test)
    assert (failed, attempted > 0) == (0, True)


def test_links_resolve_and_the_api_page_is_complete():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    api = (ROOT / "docs/api.md").read_text()
    assert [name for name in cfp.__all__ if f"`{name}" not in api] == []


@pytest.mark.slow
def test_demo():
    command, plain = [sys.executable, "-m", "cfpjax"], os.environ | {"XLA_FLAGS": ""}
    output = subprocess.run(command, env=plain, capture_output=True, text=True, check=True)
    assert output.stdout.count(" FEASIBLE") == 8
    assert "10,000 feasible" in output.stdout
    assert re.search("Feasible .* by (HiGHS|Clarabel)", output.stdout)
    assert re.search(r"Infeasible: .* In conflict: .*\['budget'\]", output.stdout)
