"""Stores what a user of the installed release could have stored, with the results it gave.

Run it once per release, at that release: `python -m tests.stored.make tests/stored/VERSION`.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import torch

import tvlayers
from tests.cases import MODELS
from tests.stored import catalogue, modules, own, replay
from tvlayers import functional
from tvlayers.deepinv import Denoiser, Prior
from tvlayers.transforms import Denoise

RUN = ["--trainer.accelerator=cpu", "--trainer.devices=1", "--trainer.limit_test_batches=1"]


class Resuming(torch.nn.Module):
    """Takes a Solution and gives one."""

    def __init__(self):
        super().__init__()
        self.before, self.layer = (
            modules.chain()[:8],
            tvlayers.InfConv(iterations=5, backend="numba"),
        )

    def forward(self, f, start):
        return self.layer.solve(self.before(f), init=start)


def solutions(f):
    """The arguments of a layer, its Solution, and what a warm start from that gives."""
    cases = [(model, {}, {}) for model in MODELS]
    cases += [("TGV", {"spacing": (2.0, 3.0)}, {}), ("ROF", {"solver": "fista"}, {})]
    cases += [("ROF", {"fidelity": "l1"}, {"kernel": torch.ones(2, 2) / 4})]
    for model, options, call in cases:
        layer = getattr(tvlayers, model)(iterations=5, **options)
        solution = layer.solve(f, **call)
        yield model, options, call, solution, layer(f, init=solution, **call)


def iterates(inputs):
    """Returns the calls that the release takes, and all their results in one tensor.

    A tensor for each result would take more room for its record than for its numbers.
    """
    cases, numbers = [], []
    for model, data, options, names in catalogue.iterates():
        try:
            found = replay.differentiated(model, options, names, inputs[data])
        except ValueError as refusal:
            print(f"Left out: {model} with {options} and {names}: {refusal}")
            continue
        assert all(x.isfinite().all() for x in found.values()), (model, options, names)
        cases.append((model, data, options, names, {n: x.numel() for n, x in found.items()}))
        numbers += [x.flatten() for x in found.values()]
    return {"cases": cases, "numbers": torch.cat(numbers)}


def warm_starts(inputs):
    for case, first in catalogue.warm_starts():
        model, data, options, names = case
        solution = replay.solved(model, first, names, inputs[data])
        resumed = replay.solved(model, options, names, inputs[data], solution)
        yield case, first, solution, resumed.u


def with_other_values(made):
    """A state dict that did not load must not pass for one that did."""
    with torch.no_grad():
        for module in made.values():
            for x in module.state_dict().values():
                x *= 0.6 + 0.3 * torch.rand_like(x)
    return made


def assorted(f, folder):
    made = with_other_values(modules.assorted())
    torch.nn.init.normal_(made["maps"].head.weight)
    return as_pickles_and_states(made, f, folder, "assorted")


def as_pickles_and_states(made, f, folder, stem):
    torch.save(made, folder / f"{stem}.pt")
    torch.save({name: x.state_dict() for name, x in made.items()}, folder / f"{stem}_states.pt")
    return {name: (repr(x), replay.with_gradient(x, f)) for name, x in made.items()}


def denoisers(folder):
    """Stores whole nets in little room: their parameters are overlapping views of one tensor."""
    nets, pool, expected = modules.denoisers(), 0.05 * torch.randn(2000), {}
    for name, net in nets.items():
        for offset, x in enumerate(net.parameters()):
            x.data = pool.as_strided(x.shape, (7, 11, 3, 1)[-x.ndim :], offset)
        f = torch.rand(1, net.channels, 6, 5)
        expected[name] = f, replay.with_gradient(net, f, 0.1)
    torch.save(nets, folder / "denoisers.pt")
    torch.save({name: x.state_dict() for name, x in nets.items()}, folder / "denoiser_states.pt")
    return expected


def refiner(f, folder):
    made = modules.refiner()
    torch.nn.init.normal_(made.cnn.head.weight, std=0.1)
    torch.save(made, folder / "refiner.pt")
    torch.save(made.state_dict(), folder / "refiner_state.pt")
    return replay.with_gradient(made, f[..., :3, :3], f)


def functions(f, folder):
    """Stores each public function with arguments, and every public class."""
    plain = {"iterations": 5, "backend": "torch"}
    solvers = "rof", "tv2", "tvtv2", "infconv", "tgv", "tv_stokes", "tv_hs"
    calls = [partial(getattr(functional, name), **plain) for name in solvers]
    calls += [
        partial(functional.rof, lam=tvlayers.PerAxis(0.1, 0.2), norm="anisotropic", **plain),
        partial(functional.total_variation, order=2, huber=0.1),
        partial(functional.direction_from),
        partial(tvlayers.project_ball, radius=0.7, dim=1),
    ]
    names = {name: getattr(tvlayers, name) for name in tvlayers.__all__ if name != "functional"}
    torch.save({"calls": calls, "names": names}, folder / "functions.pt")
    return [call(f) for call in calls]


def operator(inputs, folder):
    module = own.Matrix(inputs["matrix"], inputs["f"].shape[1:])
    made = [tvlayers.Operator(module, module.adjoint, norm=norm) for norm in (None, 3.0)]
    made += [
        tvlayers.Operator(module, shape=module.shape, preconditioner=inputs["preconditioner"]),
        tvlayers.Operator(module, module.adjoint, exact=False),
        tvlayers.Operator.from_matrix(inputs["matrix"].to_sparse(), module.shape),
    ]
    layer = tvlayers.ROF(iterations=13, backend="torch")
    torch.save((layer, made), folder / "operators.pt")
    return [layer(inputs["y"], operator=each).detach() for each in made]


def prior(f, folder):
    made = Prior(tvlayers.TVTV2(iterations=5, backend="torch"))
    torch.save(made, folder / "prior.pt")
    return [made.prox(f, gamma=0.5), made.fn(f), made.grad(f)]


def unpinned(folder):
    torch.save(modules.unpinned(), folder / "unpinned.pt")
    return [repr(layer) for layer in modules.unpinned()]


def export(module, arguments, path, **options):
    program = torch.export.export(module, arguments, **options)
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it names the paths of the machine
    torch.export.save(program, path)


class Mixture(torch.nn.Module):
    """Calls each kind of thing that can be exported. A solve with an operator cannot."""

    def __init__(self):
        super().__init__()
        plain = {"iterations": 5, "backend": "torch"}
        self.direct = tvlayers.ROF(0.05, dims=1, solver="direct", learnable=True)
        self.counts = tvlayers.ROF(fidelity="poisson", bounds=(0.1, 0.9), **plain)
        self.implicit = tvlayers.TGV(backward="implicit", **plain)
        self.own = own.Spots(**plain)

    def forward(self, f):
        return (
            self.direct(f),
            self.counts(f, mask=1 + f),
            self.implicit(f, kernel=f.new_full((2, 2), 0.25)),
            self.own(f),
            tvlayers.project_ball(f, 0.7, dim=1),
            self.implicit(f, bounds=(f / 2, None)),
            self.counts(f, bounds=(None, None)),
            functional.total_variation(f),
            functional.total_variation(f, weight=1 + f),
            functional.total_variation(f, 2, huber=0.1, couple_channels=True),
        )


def programs(f, folder):
    """Exports with dynamic sizes, and stores the results at another size."""
    mixture, other = Mixture(), torch.rand(1, 2, 4, 7)
    sizes = {"f": {2: torch.export.Dim.DYNAMIC, 3: torch.export.Dim.DYNAMIC}}
    export(mixture, (f,), folder / "mixture.pt2", dynamic_shapes=sizes)
    return other, replay.with_gradient(mixture, other)


def copy_without_paths(source, target):
    """A checkpoint knows its training images by their hashes, and names their files beside."""
    stored = torch.load(source)
    seen = stored["Photographs"]["seen"]
    seen.update({digest: Path(file).name for digest, file in seen.items()})
    torch.save(stored, target)


def checkpoint(folder, example, *own_settings):
    from training_examples.cli import main

    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as run:
        settings = [*RUN, f"--trainer.default_root_dir={run}", "--trainer.limit_val_batches=0"]
        settings += ["--trainer.max_steps=4", "--data.steps_per_epoch=2", "--trainer.precision=32"]
        main(["fit", f"--config=configs/{example}.yaml", *settings, *own_settings])
        copy_without_paths(Path(run, "last.ckpt"), folder / "last.ckpt")
        config = Path(run, "config.yaml").read_text()
        tested = main(["test", f"--config={run}/config.yaml"])
        (folder / "config.yaml").write_text(config.replace(run, "runs/stored"))
    return tested.trainer.callback_metrics["test/psnr"]


def make(folder):
    folder.mkdir(exist_ok=True)
    torch.manual_seed(0)
    f = torch.rand(1, 2, 6, 5)
    net, resuming, start = modules.chain(), Resuming(), tvlayers.InfConv(iterations=5).solve(f)
    adapters = Denoise(net[4]), Denoiser(net[4])
    torch.save(net, folder / "module.pt")
    torch.save(adapters, folder / "adapters.pt")
    torch.save(list(solutions(f)), folder / "solutions.pt")
    torch.save(net.state_dict(), folder / "state_dict.pt")
    export(resuming, (f, start), folder / "program.pt2")
    with torch.no_grad():
        resumed = resuming(f, start)
        expected = {
            "f": f,
            "module": net(f),
            "repr": repr(net),
            "adapters": [adapters[0](f), adapters[1](f, 2.0)],
            "program": {name: getattr(resumed, name) for name in ("u", "cartoon", "gap")},
        }
    inputs = {name: catalogue.inputs_of(name, shape) for name, shape in catalogue.SHAPES.items()}
    torch.save(inputs, folder / "inputs.pt")
    torch.save(iterates(inputs), folder / "iterates.pt")
    torch.save(list(warm_starts(inputs)), folder / "warm_starts.pt")
    expected |= {"assorted": assorted(f, folder), "denoisers": denoisers(folder)}
    expected |= {"functions": functions(f, folder), "operator": operator(inputs["2d"], folder)}
    expected |= {"prior": prior(f, folder), "unpinned": unpinned(folder)}
    expected |= {"programs": programs(f, folder), "refiner": refiner(f, folder)}
    analyses = with_other_values(modules.analyses())
    expected["analyses"] = as_pickles_and_states(analyses, f, folder, "analyses")
    sys.argv[1:] = []  # or Lightning reads them
    expected["psnr"] = checkpoint(folder, "weight_maps", "--model.maps={width: 2, blocks: 1}")
    expected["filters psnr"] = checkpoint(folder / "filters", "filters", "--model.side=3")
    torch.save(expected, folder / "expected.pt")


if __name__ == "__main__":
    make(Path(sys.argv[1]))
