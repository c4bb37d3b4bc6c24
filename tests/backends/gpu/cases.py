"""Layers with inputs, by default on shapes that do not fill one program. `test_tiles` has more."""

from dataclasses import dataclass, field

import pytest
import torch

import tvlayers

NEEDS_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
SHAPES = {1: (2, 1, 29), 2: (2, 1, 7, 9), 3: (1, 2, 3, 4, 5), 4: (1, 1, 3, 3, 3, 4)}
HOST_READS = ("_local_scalar_dense", "nonzero", "_unique2", "equal", "is_nonzero")


@dataclass
class Case:
    model: str
    dims: int = 2
    options: dict = field(default_factory=dict)
    given: tuple = ()  # the keywords that the call gets, with "lam" as a map
    shape: tuple | None = None
    dtype: torch.dtype = torch.float64

    def __str__(self):
        words = [self.model, f"{self.dims}d", *(f"{k}={v}" for k, v in self.options.items())]
        words += [*self.given, "x".join(map(str, self.shape or ()))]
        return "-".join([*filter(None, words), str(self.dtype).removeprefix("torch.")])

    def layer(self, backend):
        options = {"dims": self.dims, "iterations": 2, "learnable": True} | self.options
        return getattr(tvlayers, self.model)(backend=backend, **options).to(self.dtype)

    def inputs(self):
        generator = torch.Generator().manual_seed(0)
        shape = self.shape or SHAPES[self.dims]

        def rand(*size):
            return torch.rand(size, generator=generator, dtype=self.dtype)

        made = {
            "f": rand(*shape),
            "lam": 0.3 * rand(shape[0], 1, *shape[2:]),
            "direction": rand(self.dims, *shape[2:]) - 0.5,
            "mask": (rand(*shape[2:]) - 0.2).clamp(min=0),
            "kernel": rand(*[3] * self.dims) / 3**self.dims * 2,
            "coefficients": rand(shape[1], 2, *shape[2:]) + 0.1,
            "background": 0.1 * rand(*shape[2:]),
            "init": rand(*shape),
        }
        return {name: made[name] for name in ("f", *self.given)}

    def results(self, backend, device="cpu", full=False):
        """The result and every gradient, on the CPU; if `full`, the certificate too."""
        layer = self.layer(backend).to(device)
        inputs = {name: x.to(device).requires_grad_() for name, x in self.inputs().items()}
        if full:
            solution = layer.solve(**inputs)
            found = {name: getattr(solution, name) for name in ("u", "energy", "gap", "iterations")}
        else:
            found = {"u": layer(**inputs)}
        leaves = inputs | dict(layer.named_parameters())
        if "lam" in inputs:
            del leaves["log_lam"]
        gradients = torch.autograd.grad((3 * found["u"]).sin().sum(), list(leaves.values()))
        found |= dict(zip(leaves, gradients, strict=True))
        return {name: x.detach().cpu() for name, x in found.items()}


def assert_same(found, expected):
    tolerance = 1e-10 if expected["u"].dtype == torch.float64 else 2e-4
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance / 10)


IMPLICIT = {"backward": "implicit"}
OPTIONS = [
    Case("ROF", options={"solver": "fista", "huber": 0.05}, given=("lam",)),
    Case("ROF", options={"solver": "chambolle", "spacing": (0.7, 1.3)}),
    Case("ROF", options={"solver": "admm", "boundary": "periodic"}, given=("kernel",)),
    Case("ROF", options={"fidelity": "l1", "norm": "anisotropic"}, given=("mask", "kernel")),
    Case("ROF", options={"couple_channels": True}, shape=(2, 3, 7, 9)),
    Case("TV2", options={"boundary": "free"} | IMPLICIT, given=("mask",)),
    Case("TGV", options={"boundary": "periodic"} | IMPLICIT),
    Case("InfConv", 1, options={"solver": "pdhg", "bregman": 1}),
    Case("TVHs", options=IMPLICIT),
    Case("ROF", options={"solver": "multigrid", "iterations": 2}, given=("lam", "mask")),
    Case("ROF", options={"couple_channels": True, "iterations": 2}, shape=(1, 6, 4, 5)),
    Case(
        "ROF", options={"fidelity": "poisson", "bounds": (0.2, 0.8)}, given=("background", "init")
    ),
    Case("ROF", options={"fidelity": "l1"}, given=("coefficients",)),
    Case("ROF", 4, options={"iterations": 2}, given=("direction",)),
    Case("TGV", 1, options={"solver": "multigrid", "iterations": 1} | IMPLICIT, shape=(2, 1, 9)),
]
