"""Compares the CPU kernels with plain torch, in values and in gradients."""

import torch

from tests.cases import layer


def values_and_gradients(model, f, call, **options):
    leaves = {
        name: torch.as_tensor(value, dtype=f.dtype).clone().requires_grad_()
        for name, value in {"f": f, **call}.items()
    }
    solution = layer(model, **options).solve(**leaves)
    images = [solution.u, solution.cartoon, solution.slope, solution.normal]
    images = [image for image in images if image is not None]
    loss = sum((3 * image).sin().sum() for image in images)
    return *images, solution.energy, *torch.autograd.grad(loss, list(leaves.values()))


def assert_backends_agree(model, f, call, tolerance=1e-9, **options):
    fused, plain = (
        values_and_gradients(model, f, call, backend=backend, **options)
        for backend in ("cpu", "torch")
    )
    for found, expected in zip(fused, plain, strict=True):
        margin = tolerance * (1 + expected.abs().max().item())
        torch.testing.assert_close(found, expected, rtol=0, atol=margin)
