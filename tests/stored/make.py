"""Stores what a user of the installed release could have stored, with the results it gave.

Run it once per release, from a checkout of that release: `python PATH/make.py FOLDER`.
"""

import sys
import tempfile
from pathlib import Path

import torch

import tvlayers
from tvlayers.deepinv import Denoiser
from tvlayers.nets import WeightMapNet
from tvlayers.transforms import Denoise

MODELS = ["ROF", "TV2", "TVTV2", "InfConv", "TGV", "TVStokes", "TVHs"]
RUN = ["--trainer.accelerator=cpu", "--trainer.devices=1", "--trainer.limit_test_batches=1"]


def iterates(f):
    """Each model with each solver and data term that it takes: the result and its gradients."""
    mask, kernel = (torch.rand_like(f) > 0.3).double(), torch.rand(3, 2).double()
    kernel /= kernel.sum()
    variants = [({"solver": solver}, {}) for solver in ("pdhg", "admm", "fista", "chambolle")]
    variants += [({}, {}), ({"spacing": (0.5, 2.0)}, {}), ({"backward": "implicit"}, {})]
    variants += [({"huber": 0.05, "couple_channels": True, "spacing": (3.0, 2.0)}, {})]
    variants += [({"boundary": "periodic", "solver": "admm", "norm": "anisotropic"}, {})]
    variants += [({"fidelity": "l1"}, {}), ({}, {"mask": mask}), ({}, {"kernel": kernel})]
    variants += [({"solver": "admm"}, {"mask": mask, "kernel": kernel})]
    for model in MODELS:
        for options, call in variants:
            options = options | {"iterations": 9, "learnable": True}
            try:
                layer = getattr(tvlayers, model)(**options).double()
                u = layer(f, **call)
            except ValueError:
                continue
            gradients = torch.autograd.grad(u.square().sum(), list(layer.parameters()))
            yield model, options, call, u.detach(), torch.stack(gradients)


def modules():
    maps = WeightMapNet(tvlayers.TVTV2(iterations=5), channels=2, width=2, blocks=1)
    torch.nn.init.normal_(maps.head.weight)
    return torch.nn.Sequential(
        *(getattr(tvlayers, model)(0.01, iterations=5, learnable=True) for model in MODELS),
        tvlayers.ROF(tvlayers.PerAxis(0.01, [0.02, 0.0]), norm="anisotropic", iterations=5),
        tvlayers.ROF(0.01, dims=1, solver="direct", backend="numba"),
        tvlayers.TVHs(0.01, 0.5, 2.0, True, iterations=5, backend="numba", spacing=(1, 2)),
        maps,
    )


class Resuming(torch.nn.Module):
    """Takes a Solution and gives one."""

    def __init__(self):
        super().__init__()
        self.before, self.layer = modules()[:8], tvlayers.InfConv(iterations=5, backend="numba")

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


def copy_without_paths(source, target):
    """A checkpoint knows its training images by their hashes, and names their files beside."""
    stored = torch.load(source)
    seen = stored["Photographs"]["seen"]
    seen.update({digest: Path(file).name for digest, file in seen.items()})
    torch.save(stored, target)


def checkpoint(folder):
    from training_examples.cli import main

    with tempfile.TemporaryDirectory() as run:
        settings = [*RUN, f"--trainer.default_root_dir={run}", "--trainer.limit_val_batches=0"]
        settings += ["--trainer.max_steps=4", "--data.steps_per_epoch=2"]
        settings += ["--model.maps={width: 2, blocks: 1}", "--trainer.precision=32"]
        main(["fit", "--config=configs/weight_maps.yaml", *settings])
        copy_without_paths(Path(run, "last.ckpt"), folder / "last.ckpt")
        config = Path(run, "config.yaml").read_text()
        tested = main(["test", f"--config={run}/config.yaml"])
        (folder / "config.yaml").write_text(config.replace(run, "runs/stored"))
    return tested.trainer.callback_metrics["test/psnr"]


def make(folder):
    torch.manual_seed(0)
    f = torch.rand(1, 2, 6, 5)
    net, resuming, start = modules(), Resuming(), tvlayers.InfConv(iterations=5).solve(f)
    adapters = Denoise(net[4]), Denoiser(net[4])
    torch.save(net, folder / "module.pt")
    torch.save(adapters, folder / "adapters.pt")
    torch.save(list(solutions(f)), folder / "solutions.pt")
    program = torch.export.export(resuming, (f, start))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it names the paths of the machine
    torch.export.save(program, folder / "program.pt2")
    with torch.no_grad():
        resumed = resuming(f, start)
        expected = {
            "f": f,
            "module": net(f),
            "repr": repr(net),
            "adapters": [adapters[0](f), adapters[1](f, 2.0)],
            "program": {name: getattr(resumed, name) for name in ("u", "cartoon", "gap")},
        }
    expected["iterates"] = list(iterates(f.double()))
    sys.argv[1:] = []  # or Lightning reads them
    torch.save(expected | {"psnr": checkpoint(folder)}, folder / "expected.pt")


if __name__ == "__main__":
    make(Path(sys.argv[1]))
