"""What the tests of the core share."""

import pytest
import torch

import tvlayers

MODELS = ["ROF", "TV2", "TVTV2", "InfConv", "TGV", "TVStokes", "TVHs"]
SOLVERS = {
    name: ["pdhg", "admm", "fista", "chambolle"] for name in MODELS
} | {"InfConv": ["pdhg", "admm"], "TGV": ["pdhg", "admm"]}  # fmt: skip
PAIRS = [(model, solver) for model in MODELS for solver in SOLVERS[model]]


def _camera():
    import skimage.data  # only now, as `make test-gpu` does without it

    return skimage.data.camera()


def layer(model, **arguments):
    return getattr(tvlayers, model)(**arguments)


def default_weights(model):
    made = layer(model)
    return {name: round(getattr(made, name).item(), 6) for name in made.weight_names}


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64)


def matrix_of(forward, like):
    basis = torch.eye(like.numel(), dtype=like.dtype).reshape(-1, *like.shape)
    return torch.stack([forward(image).flatten() for image in basis], 1).numpy()


def matrix_operator(matrix, shape, **norm):
    """On one image of that shape, or on a batch of them."""
    return tvlayers.Operator(
        lambda u: u.flatten(-len(shape)) @ matrix.T,
        lambda y: (y @ matrix.conj()).unflatten(-1, shape),
        **norm,
    )


def noisy_photograph(size, dtype=torch.float32):
    """A part of the cameraman, with σ = 0.1."""
    clean = torch.tensor(_camera()[90 : 90 + size, 190 : 190 + size] / 255)
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    return (clean + 0.1 * noise).to(dtype)[None, None]


def relative_distance(found, expected):
    expected = torch.as_tensor(expected)
    return ((found.detach() - expected).norm() / expected.norm()).item()


def relative_error(u, minimiser, f):
    """How far u is from the minimiser, as a share of all that the minimiser changes in f."""
    minimiser = torch.as_tensor(minimiser)
    return ((u.detach() - minimiser).norm() / (f - minimiser).norm()).item()


def scene(*shape, sigma=0.1):
    """The whole cameraman at a small size, or with three axes a pan across him."""
    camera = torch.tensor(_camera() / 255)[None, None]
    if len(shape) == 1:
        clean = camera[0, :, 200, : shape[0]]
    else:
        clean = torch.nn.functional.interpolate(camera, shape[-2:], mode="area")[0]
    if len(shape) == 3:
        clean = torch.stack([clean.roll(step // 2, -1) for step in range(shape[0])], 1)
    return clean, clean + sigma * torch.randn_like(clean)


def times(model, factor):
    return {name: factor * value for name, value in default_weights(model).items()}


def wide_blur(dtype=torch.float64):
    row = (-(torch.arange(-4, 5, dtype=dtype) ** 2) / 8).exp()
    return row.outer(row) / row.sum() ** 2


def thorough(*values):
    """Make a case that only `make test-thorough` runs."""
    return pytest.param(*values, marks=pytest.mark.thorough)
