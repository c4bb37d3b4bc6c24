import doctest
import re

import numpy as np
import pytest
import torch

import tvlayers
from examples import drawing, gallery
from examples.pages import DOCS, ROOT, code_blocks, pictures

PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
PARTS = [DOCS / f"{name}.md" for name in ("tutorial", "gallery", "index")]


def closer(n, result, rival, truth="truth", share=0.5):
    return abs(n[result] - n[truth]).mean() < share * abs(n[rival] - n[truth]).mean()


# What a page's text and pictures claim, from the variables that its examples leave.
CLAIMS = {
    "tutorial": lambda n: (
        n["psnr"](n["a_map"]) - 0.2 > n["psnr"](n["one_weight"]) > 27
        and n["psnr"](n["sharp"]) > n["psnr"](n["blurred"]) + 8
        and n["psnr"](n["filled"]) > 26
        and [n["layer"].lam.item(), n["rof"].lam.item()] == pytest.approx([0.08] * 2, abs=0.01)
    ),
    "pretrained": lambda n: closer(n, "denoised", "noisy", "clean", 0.35),
    "microscope-stack": lambda n: closer(n, "denoised", "counts", share=0.3),
    "refiner": lambda n: (
        closer(n, "refined", "enlarged", share=0.9) and n["logits"].shape == (1, 5, 144, 144)
    ),
    "sparse-matrix": lambda n: closer(n, "image", "plain", share=0.3),
    "wavelets": lambda n: closer(n, "image", "plain", share=0.7),
    "graph": lambda n: closer(n, "smooth", "noisy", share=0.3),
    "signals": lambda n: (
        closer(n, "steps", "jumpy", "levels", 0.3) and closer(n, "trend", "drifting", "path", 0.3)
    ),
}


@pytest.mark.usual(5)
@pytest.mark.parametrize("page", list(filter(code_blocks, PAGES)), ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, figures = gallery.run(page)
    if figures:
        assert len(figures) == len(pictures(page))
        assert CLAIMS[page.stem](namespace)


def links(page):
    """Yields the file and the heading of each link within the repository."""
    text = re.sub(r"(?ms)^```.*?^```|`[^`\n]*`", "", page.read_text(encoding="utf-8"))
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        yield (page.parent / target).resolve() if target else page, heading


def test_the_readme_leads_to_three_parts_and_they_to_every_page():
    assert set(PARTS) <= {path for path, _ in links(ROOT / "README.md")}
    reached = {path for part in PARTS for path, _ in links(part)}
    wanted = {*PAGES[1:], *ROOT.glob("notebooks/*.ipynb"), *DOCS.glob("images/thumbnails/*")}
    assert wanted - reached - set(PARTS) == set()


def test_every_link_arrives():
    """The site's build checks its own pages, but not as they lie in the repository."""
    for page in (*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"):
        for path, heading in links(page):
            assert path.exists(), (page, path)
            if heading and path.name != "api.md":
                titles = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
                slugs = {re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles}
                assert heading in slugs, (page, path, heading)


def test_a_thumbnail_has_the_panels_that_it_names(tmp_path, monkeypatch):
    shades = {f"{shade}": torch.full((20, 20), shade) for shade in (0.2, 0.4, 0.6, 0.8)}
    drawing.save(drawing.images(shades, columns=2), tmp_path / "images/four.webp")
    monkeypatch.setattr(gallery, "DOCS", tmp_path)
    halves = np.split(np.array(gallery.thumbnail("four", 2, 1)), 2, axis=1)
    assert [np.median(half) / 255 for half in halves] == pytest.approx([0.6, 0.4], abs=0.02)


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
