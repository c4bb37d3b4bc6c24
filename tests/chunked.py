"""Data and measures for the tests of `tvlayers.dask`."""

import ast
import re
import warnings

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from skimage import data

import tvlayers


def noisy(clean, sigma=0.1):
    return (clean + np.random.default_rng(0).normal(0, sigma, clean.shape)).astype("f4")


def photograph(side=128):
    return (data.camera()[:: 512 // side, :: 512 // side] / 255).astype("f4")


def waves(*shape):
    field = gaussian_filter(np.random.default_rng(1).normal(size=shape), 8, mode="wrap")
    return (field / np.ptp(field)).astype("f4")


def disc(side, radius):
    offsets = np.indices((side, side)) - (side - 1) / 2
    return (np.hypot(*offsets) < radius).astype("f4")


def minimiser(layer, f, tol=1e-6, **call):
    """Solve whole, in double precision. Without a `tol`, ROF solves a signal exactly."""

    def tensor(x):
        if isinstance(x, tuple | tvlayers.PerAxis):
            sides = list(map(tensor, x))
            return tuple(sides) if isinstance(x, tuple) else tvlayers.PerAxis(*sides)
        return torch.tensor(x.astype(np.result_type(x, float))) if isinstance(x, np.ndarray) else x

    exact = layer.replace(tol=tol, learnable=False)
    return exact(tensor(f), **{name: tensor(x) for name, x in call.items()}).numpy()


def relative_error(u, exact, f):
    return np.linalg.norm(u - exact) / np.linalg.norm(np.nan_to_num(f - exact))


def in_chunks(layer, f, **keywords):
    """Return the result, and the halos that the warnings name. Any other warning is an error."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("error")
        warnings.filterwarnings("always", ".*pass halo=", tvlayers.ConvergenceWarning)
        u = tvlayers.dask.apply(layer, f, **keywords).compute()
    named = (re.search(r"halo=(\d+|\(.*?\))", str(each.message))[1] for each in said)
    return u, list(map(ast.literal_eval, named))


class Watched:
    """A stored array that notes the shape of each part that is read."""

    def __init__(self, values):
        self.values, self.shape, self.dtype, self.reads = values, values.shape, values.dtype, []

    def __getitem__(self, index):
        self.reads.append(self.values[index].shape)
        return self.values[index]
