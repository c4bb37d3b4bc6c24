import json
import re
import sys

import numpy as np
import pytest
from PIL import Image
from skimage import data

from examples import automatic_weights, demo, drawing, guided, pictures, pretrained, scenes
from examples.published import __main__ as published
from examples.published import experiments, tables
from tvlayers import ROF


def test_the_demo_learns_the_best_weight(tmp_path, monkeypatch, capsys):
    photograph = data.camera()[100:228, 200:328]
    monkeypatch.setattr(demo.data, "camera", lambda: photograph)
    monkeypatch.setattr(sys, "argv", ["demo.py"])
    monkeypatch.chdir(tmp_path)
    demo.main()
    found = re.search(r"before (\S+) dB, after (\S+) dB.* = (\S+)", capsys.readouterr().out)
    before, after, lam = map(float, found.groups())
    assert before == pytest.approx(20, abs=0.2)
    assert after > before + 5
    assert 0.06 < lam < 0.09
    assert Image.open("demo.png").width > 1000


def test_the_table_of_automatic_weights(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path), "--models", "ROF", "--sigmas", "25"])
    with pytest.raises(SystemExit):
        automatic_weights.main()
    Image.fromarray(data.camera()[100:228, 200:328]).save(tmp_path / "a.PNG")
    automatic_weights.main()
    losses = re.findall(r"(\S+) \(", capsys.readouterr().out)
    sure, estimated, discrepancy = map(float, losses)
    assert 0 <= sure < 0.1
    assert estimated < 0.2 < discrepancy


@pytest.mark.thorough
@pytest.mark.parametrize(
    "draw",
    [pictures.overview, pictures.models, pictures.automatic_weights, pictures.pretrained_net],
)
def test_the_pictures_can_be_drawn(draw, tmp_path, monkeypatch):
    for name in ("astronaut", "shaded_ball", "camera"):
        small = getattr(scenes, name)()[..., ::8, ::8]
        monkeypatch.setattr(scenes, name, small.clone)
    monkeypatch.setattr(pictures, "best", lambda layer, *_: layer)
    drawing.save(draw(), tmp_path / "a.webp")
    assert [path.name for path in tmp_path.iterdir()] == ["a.webp"]
    assert np.array(Image.open(tmp_path / "a.webp")).std() > 30


def test_a_guide_improves_the_depth_map(monkeypatch):
    small = [x[..., ::3, ::3] for x in guided.motorcycle()]
    monkeypatch.setattr(guided, "motorcycle", lambda: small)
    monkeypatch.setattr(guided, "best", lambda layer, *_, **__: layer)
    titles = [panel.get_title() for panel in guided.guided().axes[1:]]
    noisy, plain, directed = (float(title.split()[-2]) for title in titles)
    assert noisy + 3 < plain < directed - 0.5


def test_the_tables_of_the_pretrained_nets(tmp_path, monkeypatch, capsys):
    Image.fromarray(data.camera()[100:164, 200:264]).save(tmp_path / "a.png")
    monkeypatch.setattr("tvlayers.tune", lambda layer, *_, **__: layer)  # it takes seconds
    monkeypatch.setattr(sys, "argv", ["", "scores", str(tmp_path), "--sigmas", "25"])
    pretrained.main()
    _, scalar, net, converged = map(float, capsys.readouterr().out.split("|")[-5:-1])
    assert net > scalar + 0.5
    assert converged == pytest.approx(net, abs=0.1)  # one small crop

    # Zhang et al.'s 17 layers, with biases in place of batch norm
    assert sum(p.numel() for p in pretrained.dncnn(1).parameters()) == 555_137
    monkeypatch.setattr(pretrained, "SIDE", 16)
    assert [row[0] for row in pretrained.speed()] == ["channels", "1", "3"]


def test_the_published_page_shows_the_stored_results():
    results, page = json.loads(published.RESULTS.read_text()), published.PAGE.read_text("utf-8")
    assert (
        set(re.findall(r"<!-- table: (\w+)", page)) == set(results) == set(experiments.EXPERIMENTS)
    )
    assert tables.filled(re.sub(r"(?m)^\|.*\n", "", page), results) == page


@pytest.mark.thorough
def test_an_experiment_runs_from_the_command_and_gives_its_stored_result(tmp_path, monkeypatch):
    stored = json.loads(published.RESULTS.read_text())["natural"]
    for name, text in {"RESULTS": "{}", "PAGE": "<!-- table: natural -->\n\n"}.items():
        (tmp_path / name).write_text(text)
        monkeypatch.setattr(published, name, tmp_path / name)
    monkeypatch.setattr(published, "DOCS", tmp_path)
    monkeypatch.setattr(experiments, "FINAL", 300)
    monkeypatch.setattr(sys, "argv", ["", "--only", "natural"])
    published.main()
    rows = json.loads(published.RESULTS.read_text())["natural"]
    assert [r["our SSIM"] for r in rows] == pytest.approx([r["our SSIM"] for r in stored], abs=1e-3)
    assert "| TVTV2 |" in published.PAGE.read_text()
    assert (tmp_path / "images" / "published-natural.webp").exists()


def test_the_count_of_iterations_is_the_least_that_is_enough():
    f = scenes.noisy(scenes.camera()[:32, :32], 0.1)
    exact = ROF(iterations=3000)(f)
    errors = (experiments._error(ROF(), f, exact, count) for count in range(1, 200))
    first = next(count for count, error in enumerate(errors, 1) if error <= 1e-3)
    assert experiments._needed(ROF(), f, exact) == first
