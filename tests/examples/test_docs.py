import doctest
import re

import pytest
import torch

import tvlayers
from tests.manual import ROOT, examples

PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if examples(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": f"manual_{page.stem}"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), namespace)


def test_the_readme_links_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == []


@pytest.mark.parametrize("name", [name for name in tvlayers.__all__ if name != "functional"])
def test_the_docstrings_of_the_public_names(name):
    """pytest's own search skips them, as they give their public path for their module."""
    (found,) = doctest.DocTestFinder(recurse=False, exclude_empty=False).find(
        getattr(tvlayers, name), globs={"torch": torch, "tvlayers": tvlayers, "__name__": "example"}
    )
    assert found.docstring
    assert not doctest.DocTestRunner().run(found).failed


def test_the_bibliography_has_every_work_that_the_package_cites():
    name = r"[A-Z][a-z][\w-]*"
    citation = re.compile(
        rf"({name})(?:, {name})*(?: and {name}| et al\.)?(?:'s)? \(?((?:19|20)\d\d)\)"
    )
    sources = [path.read_text(encoding="utf-8") for path in ROOT.glob("tvlayers/**/*.py")]
    cited = {found for text in sources for found in citation.findall(" ".join(text.split()))}
    page = (ROOT / "docs/bibliography.md").read_text(encoding="utf-8")
    assert ("Rudin", "1992") in cited
    assert cited - set(re.findall(rf"^- ({name}).*? \((\d+)\)\.", page, re.M)) == set()
