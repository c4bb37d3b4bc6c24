import json

import matplotlib.pyplot as plt
import pytest

from examples.pages import NOTEBOOKS


def above(n, better, worse, margin):
    score = n["psnr"]
    return score(n["results"][better], n["clean"]) > score(n["results"][worse], n["clean"]) + margin


def error(n, net):
    return (n[net](n["test"] - 0.4).sigmoid().round() != n["labels"][n["right"]]).float().mean()


# What each notebook's text claims, from the variables that it leaves.
CLAIMS = {
    "1-models-and-staircasing": lambda n: all(above(n, name, "noisy", 6) for name in n["names"]),
    "2-cartoon-and-texture": lambda n: (n["parts"].smooth - n["light"]).std() < 0.03,
    "3-deblurring-and-inpainting": lambda n: above(n, "L¹", "squared", 5),
    "4-learning-weights-and-maps": lambda n: above(n, "a map", "one weight", 0.1),
    "5-a-layer-inside-a-net": lambda n: error(n, "smoothed") < 0.7 * error(n, "plain"),
    "6-mri-and-ct": lambda n: (
        n["mri"]["a map"] > n["mri"]["one weight"] + 1
        and all(scores["one weight"] > scores["plain"] + 3 for scores in (n["mri"], n["ct"]))
    ),
    "7-depth-segmentation-and-flow": lambda n: (
        n["depth"]["Refiner"] < 0.9 * n["depth"]["control"]
        and n["wrong"]["Refiner"] < n["wrong"]["enlarged"]
        and n["motion"]["learned"] < 0.95 * n["motion"]["start"]
    ),
}


@pytest.mark.usual(1)
@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws_what_is_stored(path, monkeypatch):
    """The cells are plain Python, so they run here without the cost of a kernel each."""
    plt.switch_backend("agg")
    drawn, namespace = [], {}
    monkeypatch.setattr(plt, "show", lambda: (drawn.append(plt.gcf().canvas.draw()), plt.close()))
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    for cell in cells:
        exec(compile("".join(cell["source"]), f"{path.name}, {cell['id']}", "exec"), namespace)
    assert CLAIMS[path.stem](namespace)
    stored = [
        out for cell in cells for out in cell["outputs"] if "image/jpeg" in out.get("data", ())
    ]
    assert len(stored) == len(drawn) > 0, "store its output: python -m examples.run_notebooks"
    assert path.stat().st_size < 200_000
