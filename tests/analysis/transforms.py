"""Transforms for the tests of `Analysis`, and its exact minimisers."""

import numpy as np
import torch
from torch import nn

from tests import exact


def filters(channels=1, count=4, dims=2, **options):
    """Random filters with zero mean and sizes that differ, in double precision."""
    kind = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}[dims]
    bank = kind(channels, count, 3, bias=False, dtype=torch.float64, **options)
    with torch.no_grad():
        bank.weight -= bank.weight.mean(tuple(range(2, 2 + dims)), keepdim=True)
        bank.weight *= torch.logspace(0.5, -0.5, count).view(-1, *[1] * (dims + 1))
    return bank


class Differences(nn.Module):
    """The gradient of ROF, for images with one channel."""

    def forward(self, u):
        return torch.cat([u.diff(dim=2, append=u[:, :, -1:]), u.diff(dim=3, append=u[..., -1:])], 1)


class Fourier(nn.Module):
    def forward(self, u):
        return torch.fft.fft2(u, norm="ortho")


def blocks(*shape, noise=0.1):
    """Two levels along the last axis, with noise."""
    step = (torch.arange(shape[-1]) >= shape[-1] // 2).double()
    return 0.2 + 0.6 * step + noise * torch.randn(shape, dtype=torch.float64)


def matrix_of(function, shape):
    """The linear map of one sample, as an array of shape (entries, sites, pixels)."""
    basis = torch.eye(int(np.prod(shape)), dtype=torch.float64).reshape(-1, *shape)
    with torch.no_grad():
        return function(basis).flatten(2).movedim(0, -1).numpy()


def minimisers(function, f, lam, like=None, **problem):
    """The exact minimiser and minimum of each sample. `lam` broadcasts to (entries, sites)."""
    transform = matrix_of(function, f.shape[1:] if like is None else like.shape)
    like = None if like is None else like.numpy()
    found = [
        exact.minimise("Analysis", each.numpy(), lam, transform=transform, like=like, **problem)
        for each in f
    ]
    return tuple(torch.tensor(np.array(column)) for column in zip(*found, strict=True))


def relative_errors(u, best, f):
    return (u.detach() - best).flatten(1).norm(dim=1) / (f - best).flatten(1).norm(dim=1)
