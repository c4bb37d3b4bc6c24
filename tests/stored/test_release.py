"""What users stored with a release opens today, and gives the numbers that it gave then."""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import tvlayers
import tvlayers.functional
from tests.stored import modules, replay

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/expected.pt"))
LATER = [release for release in RELEASES if release != "0.1"]  # They store more than 0.1 did.
SINCE_0_4 = RELEASES[RELEASES.index("0.4") :]  # They store layers with a transform too.
FIELDS = "u", "residual", "energy", "cartoon", "smooth", "slope", "normal"

every_release = pytest.mark.parametrize("release", RELEASES)
later_releases = pytest.mark.parametrize("release", LATER)


@cache
def loaded(release, name):
    """Reads a file as the default `torch.load` does, which takes only tensors and plain data."""
    _ = tvlayers.Solution  # Its first use tells torch that it is safe.
    return torch.load(HERE / release / f"{name}.pt")


def unpickled(release, name):
    return torch.load(HERE / release / f"{name}.pt", weights_only=False)


def described(release, index, model, data, options, names):
    words = [f"{name}={value}" for name, value in options.items() if name != "dims"]
    return "-".join([release, str(index), model, data, *words, *names]).replace(" ", "")


def stored_iterates():
    """Yields each call once, with what all the releases that made it on the same inputs found."""
    calls = {}
    for release in LATER:
        stored = loaded(release, "iterates")
        sizes = [size for *_, parts in stored["cases"] for size in parts.values()]
        numbers = iter(stored["numbers"].split(sizes))
        for index, (*case, parts) in enumerate(stored["cases"]):
            _, data, _, names = case
            inputs = loaded(release, "inputs")[data]
            key = repr([case, [inputs[name].tolist() for name in names]])
            first = pytest.param(case, inputs, [], id=described(release, index, *case))
            calls.setdefault(key, first).values[2].append({name: next(numbers) for name in parts})
    return calls.values()


def stored_warm_starts():
    for release in LATER:
        for index, (case, *rest) in enumerate(loaded(release, "warm_starts")):
            yield pytest.param(release, case, *rest, id=described(release, index, *case))


def test_the_releases_are_found():
    assert {"0.1", "0.2", "0.3", "0.4"} <= set(RELEASES)


@pytest.mark.usual(7)
@pytest.mark.parametrize(
    ("model", "options", "call", "u", "gradients"),
    [
        pytest.param(*case, id=f"{case[0]}-{index}")
        for index, case in enumerate(loaded("0.1", "expected")["iterates"])
    ],
)
def test_a_fixed_count_keeps_the_iterates_of_the_first_release(model, options, call, u, gradients):
    layer = getattr(tvlayers, model)(**options).double()
    found = layer(loaded("0.1", "expected")["f"].double(), **call)
    assert_close(found, u, rtol=0, atol=1e-10)
    if options.get("backward") != "implicit":
        pulled = torch.autograd.grad(found.square().sum(), list(layer.parameters()))
        assert_close(torch.stack(pulled), gradients, rtol=1e-8, atol=1e-10)


@pytest.mark.usual(20)
@pytest.mark.parametrize(("case", "inputs", "stored"), list(stored_iterates()))
def test_a_fixed_count_keeps_its_iterates_and_gradients(case, inputs, stored):
    model, _, options, names = case
    found = {
        n: x.flatten() for n, x in replay.differentiated(model, options, names, inputs).items()
    }
    for expected in stored:
        assert_close(found["u"], expected["u"], rtol=0, atol=1e-10)
        if options.get("backward") != "implicit":  # which estimates the minimiser's gradient
            assert_close(found, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::tvlayers.ConvergenceWarning")
def test_an_implicit_gradient_at_a_fixed_count_is_as_accurate_as_it_was():
    ratios = []
    for (model, _, options, names), inputs, stored in [each.values for each in stored_iterates()][
        ::3
    ]:
        if options.get("backward") == "implicit" and options.get("fidelity") != "l1":
            fast = options | {"backend": "cpu"}
            long = fast | {"iterations": 600, "backward_iterations": 600}
            now, exact = (replay.differentiated(model, x, names, inputs) for x in (fast, long))
            for name in (x for x in exact if x != "u" and exact[x].any()):
                wanted = exact[name].flatten()
                new, old = ((x[name].flatten() - wanted).norm() for x in (now, stored[0]))
                ratios.append((new + 1e-3 * wanted.norm()) / (old + 1e-3 * wanted.norm()))
    assert torch.stack(ratios).log().mean() < 0


@pytest.mark.usual(10)
@pytest.mark.parametrize(("release", "case", "first", "stored", "u"), list(stored_warm_starts()))
def test_a_pickled_solution_continues_on_the_same_data(release, case, first, stored, u):
    model, data, options, names = case
    inputs = loaded(release, "inputs")[data]
    assert_close(replay.solved(model, options, names, inputs, stored).u, u, rtol=0, atol=1e-10)
    if "iterations" in first:
        fresh = replay.solved(model, first, names, inputs)
        for name in (*FIELDS, "parts", "iterations"):
            assert_close(getattr(fresh, name), getattr(stored, name), rtol=1e-8, atol=1e-10)
        assert_close(replay.solved(model, options, names, inputs, fresh).u, u, rtol=0, atol=1e-10)


@every_release
def test_a_pickled_module(release):
    expected = loaded(release, "expected")
    net = unpickled(release, "module")
    assert repr(net) == expected["repr"]
    assert_close(net(expected["f"]), expected["module"])
    assert_close(
        torch.nn.Sequential(*(x.replace() for x in net[:-1]), net[-1])(expected["f"]),
        net(expected["f"]),
    )


# Importing torch takes seconds, so each file is opened in a fork of one process that has it.
OPEN_EACH = """
import os, sys, torch
for path in sys.argv[1:]:
    if not os.fork():
        print(torch.load(path, weights_only=False), flush=True)
        os._exit(0)
    os.wait()
"""


@pytest.mark.thorough
def test_an_old_pickle_opens_before_anything_is_imported():
    paths = [HERE / release / "module.pt" for release in RELEASES]
    done = subprocess.run([sys.executable, "-c", OPEN_EACH, *paths], capture_output=True, text=True)
    expected = [loaded(release, "expected")["repr"] for release in RELEASES]
    assert done.stdout.strip() == "\n".join(expected), done.stderr


@every_release
def test_pickled_adapters(release):
    expected = loaded(release, "expected")
    transform, denoiser = unpickled(release, "adapters")
    assert_close([transform(expected["f"]), denoiser(expected["f"], 2.0)], expected["adapters"])


@every_release
def test_pickled_solutions_are_whole_and_start_a_solve(release):
    expected = loaded(release, "expected")
    for model, options, call, stored, resumed in loaded(release, "solutions"):
        layer = getattr(tvlayers, model)(iterations=5, **options)
        solution = layer.solve(expected["f"], **call)
        for name in FIELDS:
            assert_close(getattr(stored, name), getattr(solution, name), rtol=1e-4, atol=1e-4)
        assert_close(layer(expected["f"], init=stored, **call), resumed)


@every_release
def test_an_exported_program(release):
    expected = loaded(release, "expected")
    start = tvlayers.InfConv(iterations=5).solve(expected["f"])
    solution = torch.export.load(HERE / release / "program.pt2").module()(expected["f"], start)
    assert_close(
        {name: getattr(solution, name) for name in expected["program"]}, expected["program"]
    )


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    ("release", "subfolder", "score"),
    [(x, "", "psnr") for x in RELEASES] + [(x, "filters", "filters psnr") for x in SINCE_0_4],
)
def test_a_checkpoint_with_its_config_scores_the_same_and_trains_on(
    release, subfolder, score, tmp_path, monkeypatch
):
    expected = loaded(release, "expected")
    from training_examples.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["training_examples"])
    monkeypatch.setattr("os.environ", os.environ.copy())  # Lightning leaves its seed
    folder = HERE / release / subfolder
    stored = [f"--config={folder / 'config.yaml'}", f"--ckpt_path={folder / 'last.ckpt'}"]
    assert_close(main(["test", *stored]).trainer.callback_metrics["test/psnr"], expected[score])
    assert main(["fit", *stored, "--trainer.max_steps=5"]).trainer.global_step == 5


@every_release
def test_new_pickles_name_public_paths_only(release, tmp_path):
    expected = loaded(release, "expected")
    things = [unpickled(release, name) for name in ("module", "adapters", "solutions")]
    things += [tvlayers.TGV(), tvlayers.TGV().solve(expected["f"]), tvlayers.PerAxis(1, 2)]
    things += [getattr(tvlayers, name) for name in tvlayers.__all__ if name != "functional"]
    torch.save(things, tmp_path / "new.pt")
    content = (tmp_path / "new.pt").read_bytes()
    assert b"tvlayers\nTGV" in content
    assert b"tvlayers._" not in content


@later_releases
def test_a_state_dict(release):
    expected, net = loaded(release, "expected"), modules.chain()
    net.load_state_dict(loaded(release, "state_dict"))
    assert_close(net(expected["f"]), expected["module"])


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    ("release", "group"), [(x, "assorted") for x in LATER] + [(x, "analyses") for x in SINCE_0_4]
)
def test_layers_with_every_option_as_pickles_and_as_state_dicts(release, group):
    expected, built = loaded(release, "expected"), getattr(modules, group)()
    for name, module in unpickled(release, group).items():
        built[name].load_state_dict(loaded(release, f"{group}_states")[name])
        text, results = expected[group][name]
        for each in (module, built[name]):
            assert repr(each) == text
            found = replay.with_gradient(each, expected["f"])
            kept = slice(-1 if "implicit" in text else None)  # that gradient is an estimate
            assert_close(found[kept], results[kept], rtol=1e-4, atol=1e-5)


@later_releases
def test_layers_whose_iterates_may_change_keep_their_options(release):
    layers = unpickled(release, "unpinned")
    assert [repr(layer) for layer in layers] == loaded(release, "expected")["unpinned"]
    assert [layer.options for layer in layers] == [layer.options for layer in modules.unpinned()]


@later_releases
def test_denoising_nets_as_pickles_and_as_state_dicts(release):
    built = modules.denoisers()
    for name, net in unpickled(release, "denoisers").items():
        shipped = tvlayers.nets.pretrained(net.channels)
        for each in (built[name], shipped):
            each.load_state_dict(loaded(release, "denoiser_states")[name])
        f, results = loaded(release, "expected")["denoisers"][name]
        for each in (net, built[name], shipped):
            assert_close(replay.with_gradient(each, f, 0.1), results, rtol=1e-4, atol=1e-4)


@later_releases
def test_weight_files_of_denoising_nets(release, tmp_path):
    """They are too large to keep, so they are written here in that release's format."""
    for name, state in loaded(release, "denoiser_states").items():
        if release == "0.2":
            state = {key.removeprefix("cnn."): x for key, x in state.items() if "cnn." in key}
        np.savez(tmp_path / "weights.npz", **{key: x.numpy() for key, x in state.items()})
        f, (u, _) = loaded(release, "expected")["denoisers"][name]
        net = tvlayers.nets.pretrained(f.shape[1], tmp_path / "weights.npz")
        assert_close(net(f, 0.1), u, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("release", [each for each in LATER if each != "0.2"])
def test_a_refiner_as_a_pickle_and_as_a_state_dict(release):
    expected, built = loaded(release, "expected"), modules.refiner()
    built.load_state_dict(loaded(release, "refiner_state"))
    f = expected["f"]
    for each in (unpickled(release, "refiner"), built):
        found = replay.with_gradient(each, f[..., :3, :3], f)
        assert_close(found, expected["refiner"], rtol=1e-4, atol=1e-4)


@later_releases
def test_pickled_functions_and_classes(release):
    expected, stored = loaded(release, "expected"), unpickled(release, "functions")
    assert_close([call(expected["f"]) for call in stored["calls"]], expected["functions"])
    assert stored["names"] == {name: getattr(tvlayers, name) for name in stored["names"]}


@later_releases
def test_pickled_operators(release):
    (layer, operators), y = unpickled(release, "operators"), loaded(release, "inputs")["2d"]["y"]
    found = [layer(y, operator=each) for each in operators]
    assert_close(found, loaded(release, "expected")["operator"], rtol=0, atol=1e-10)


@later_releases
def test_the_prior_among_the_pickled_adapters(release):
    expected, prior = loaded(release, "expected"), unpickled(release, "prior")
    f = expected["f"]
    assert_close([prior.prox(f, gamma=0.5), prior.fn(f), prior.grad(f)], expected["prior"])


@later_releases
def test_an_exported_mixture_at_another_size_and_with_gradients(release):
    f, results = loaded(release, "expected")["programs"]
    module = torch.export.load(HERE / release / "mixture.pt2").module()
    *found, gradient = replay.with_gradient(module, f)
    assert_close(found, results[:-1], rtol=1e-4, atol=1e-4)
    assert (gradient - results[-1]).norm() < 0.03 * gradient.norm()  # a part of it is implicit
