"""Exact minimisers from an interior-point solver, sharing no code with the package.

Operators are written with slices on NumPy arrays, and turned into matrices by applying them to
every basis vector. That suits grids of up to a few hundred pixels.
"""

import pickle
import warnings
from contextlib import suppress
from functools import wraps
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.lib.stride_tricks import sliding_window_view

SOLVED = cp.OPTIMAL, cp.OPTIMAL_INACCURATE


class Operators:
    def __init__(self, shape, boundary="neumann", spacing=None):
        self.shape, self.boundary = tuple(shape), boundary
        self.axes = range(len(shape))
        steps = spacing or [1.0] * len(shape)
        mode = "wrap" if boundary == "periodic" else "edge"

        def difference(axis, width):
            padded = self.padded_basis([width if a == axis else (0, 0) for a in self.axes], mode)
            return self.matrix(np.diff(padded, axis=1 + axis) / steps[axis])

        self.forward = [difference(a, (0, 1)) for a in self.axes]
        self.backward = [difference(a, (1, 0)) for a in self.axes]

    def padded_basis(self, widths, mode):
        basis = np.eye(np.prod(self.shape)).reshape(-1, *self.shape)
        return np.pad(basis, [(0, 0), *widths], mode)

    @staticmethod
    def matrix(images_of_the_basis):
        return images_of_the_basis.reshape(len(images_of_the_basis), -1).T

    @property
    def laplacian(self):
        return sum(d.T @ d for d in self.forward)

    def without(self, axis, indices):
        position = np.indices(self.shape)[axis].ravel()
        return np.diag(~np.isin(position, [i % self.shape[axis] for i in indices])).astype(float)

    @property
    def hessian(self):
        rows = []
        for a, b in product(self.axes, self.axes):
            if a != b:
                rows.append(self.backward[a] @ self.forward[b])
            else:
                kept = self.without(a, [0, -1] if self.boundary == "free" else [])
                rows.append(-kept @ self.forward[a].T @ self.forward[a])
        return rows

    def stencil(self, taps):
        found = np.zeros((np.prod(self.shape),) * 2)
        for row, pixel in enumerate(np.ndindex(self.shape)):
            places = np.add(pixel, list(taps))
            if self.boundary == "periodic" or ((places >= 0) & (places < self.shape)).all():
                columns = np.ravel_multi_index(tuple(places.T), self.shape, "wrap")
                np.add.at(found[row], columns, list(taps.values()))
        return found

    def blur(self, kernel, boundary="periodic"):
        mode = "wrap" if boundary == "periodic" else "symmetric"
        padded = self.padded_basis([(n - 1 - n // 2, n // 2) for n in kernel.shape], mode)
        windows = sliding_window_view(padded, kernel.shape, range(1, padded.ndim))
        taps = np.ndenumerate(np.flip(kernel))
        return self.matrix(sum(tap * windows[(..., *place)] for place, tap in taps))


def times(x, matrix):
    """The matrix applied to each row of x, which has shape (channels, pixels)."""
    return x @ scipy.sparse.csr_array(matrix.T)


def penalty(components, weight, norm="isotropic", couple_channels=False, huber=None, parts=1):
    """`weight` may be a list, with one for each component. `parts` rows make a complex channel."""
    total, together = 0, components[0].shape[0] if couple_channels else parts
    each_own = weight if isinstance(weight, list) else [weight] * len(components)
    groups = [components] if norm == "isotropic" else [[each] for each in components]
    for group, own in zip(groups, each_own, strict=False):
        rows = [each[n::together] for each in group for n in range(together)]
        vectors = cp.vstack([cp.vec(row, order="C") for row in rows])
        weights = own[::together].ravel()
        if huber:  # the Moreau envelope of the norm
            near = cp.Variable(vectors.shape)
            total += cp.sum_squares(
                cp.multiply(vectors - near, np.sqrt(weights / (2 * huber))[None])
            )
            vectors = near
        total += weights @ cp.norm(vectors, axis=0)
    return total


def optimum(energy, u, constraints=()):
    pytest.importorskip("clarabel", exc_type=ImportError)  # it cannot be loaded under Wine
    problem = cp.Problem(cp.Minimize(energy), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it says so when it stops just short of 1e-12
        for tol in (1e-12, 1e-10, 1e-9):  # it breaks down on a few problems at the tightest
            with suppress(cp.SolverError):
                problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
                if problem.status in SOLVED:
                    break
    assert problem.status in SOLVED
    return u.value, problem.value


def remembered(function):
    """Many tests pose the same problem. Results are stored as bytes, so each gets its own copy."""
    known = {}

    @wraps(function)
    def call(*arguments, **keywords):
        key = pickle.dumps([*map(_plain, arguments), {n: _plain(x) for n, x in keywords.items()}])
        if key not in known:
            known[key] = pickle.dumps(function(*arguments, **keywords))
        return pickle.loads(known[key])

    return call


def _plain(x):
    """The pickle of a tensor holds its address."""
    return x.numpy(force=True) if hasattr(x, "numpy") else x


@remembered
def minimise(
    model, f, lam=0.0, mu=0.0, *, s=1.0, scale=1.0, homogeneous=False, eps=0.01, mask=1.0,
    kernel=None, kernel_boundary="periodic", matrix=None, like=None, fidelity="l2",
    bounds=(None, None), boundary="neumann", spacing=None, direction=None, background=0.0,
    transform=None, **norm,
):  # fmt: skip
    """The minimiser and the minimum for one sample f, of shape (channels, *spatial).

    With a `matrix`, f is a vector that measures the flattened image, which is `like` that array.
    A weight that is a tuple has one entry per axis.
    The `transform` of "Analysis" has the shape (entries, sites, pixels of all channels).
    """
    like = f if like is None else like
    shape, parts = like.shape, 1 + np.iscomplexobj(like)
    ops = Operators(shape[1:], boundary, spacing)
    pairs = list(product(ops.axes, ops.axes))

    def field(x):
        return np.broadcast_to(np.asarray(x, float), shape).reshape(shape[0], -1).repeat(parts, 0)

    if isinstance(mu, tuple):
        mu = [np.sqrt(field(mu[a]) * field(mu[b])) for a, b in pairs]
    else:
        mu = field(mu)
    if transform is None:
        lam = [field(each) for each in lam] if isinstance(lam, tuple) else field(lam)
    u, norm = cp.Variable(field(0).shape), norm | {"parts": parts}
    constraints = [  # an infinite entry is no bound
        (sign * u)[kept] >= (sign * field(x))[kept]
        for sign, x in zip((1, -1), bounds, strict=True)
        if x is not None and (kept := np.isfinite(field(x))).any()
    ]

    def prior(x, operators, weight):
        return penalty([times(x, each) for each in operators], weight, **norm)

    def slope(components):
        if direction is not None:
            xi = [field(each) for each in np.moveaxis(np.asarray(direction), 1, 0)]
            along = sum(map(cp.multiply, xi, components))
            components = [q - cp.multiply(x, along) for x, q in zip(xi, components, strict=True)]
        return penalty(components, lam, **norm)

    if matrix is None:
        seen = u if kernel is None else times(u, ops.blur(np.asarray(kernel), kernel_boundary))
        background = np.broadcast_to(background, f.shape).astype(f.dtype).reshape(len(f), -1)
        f, mask, data_parts = _as_rows(f.reshape(len(f), -1)), field(mask), parts
    else:
        flat, data_parts = (
            [cp.vec(u[n::parts], order="C") for n in range(parts)],
            1 + np.iscomplexobj(f),
        )
        blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]][:data_parts]
        seen = cp.vstack([sum(m @ x for m, x in zip(row, flat, strict=False)) for row in blocks])
        background = np.broadcast_to(np.ravel(background), f.size).astype(f.dtype)[None]
        f = _as_rows(f.reshape(1, -1))
        mask = np.broadcast_to(np.ravel(mask), f.shape).astype(float)
    seen = seen + _as_rows(background)
    residual = seen - f
    if model == "TVHs":
        base = scale**2 * ops.laplacian + (0 if homogeneous else np.eye(f.shape[1]))
        values, vectors = scipy.linalg.eigh(base)
        if homogeneous:
            values, vectors = values[1:], vectors[:, 1:]
            constraints.append(cp.sum(residual, axis=1) == 0)
        energy = cp.sum_squares(residual @ (vectors * values ** (-s / 2))) / 2
    elif fidelity == "l1":
        energy = penalty([residual], mask, parts=data_parts)
    elif fidelity == "huber":  # the example in CONTRIBUTING.md
        energy = cp.sum(cp.multiply(mask, cp.huber(residual, 0.1))) / 2
    elif fidelity == "poisson":
        energy = cp.sum(cp.multiply(mask, cp.kl_div(f, seen)))
    else:
        energy = cp.sum(cp.multiply(mask, cp.square(residual))) / 2

    if model == "InfConv":
        cartoon = cp.Variable(u.shape)
        energy += slope([times(cartoon, d) for d in ops.forward]) + prior(
            u - cartoon, ops.hessian, mu
        )
        constraints.append(cartoon[:, 0] == 0)
    elif model == "Analysis":
        energy += _of_transform(u, transform, lam, **norm)
    elif model == "TGV":
        w, d = [cp.Variable(u.shape) for _ in ops.axes], ops.forward
        strain = [(times(w[b], d[a].T) + times(w[a], d[b].T)) / 2 for a, b in pairs]
        energy += slope([times(u, d[a]) - w[a] for a in ops.axes])
        energy += penalty(strain, mu, **norm)
    else:
        if model != "TV2":
            energy += slope([times(u, d) for d in ops.forward])
        if model in ("TV2", "TVTV2"):
            energy += prior(u, ops.hessian, mu)
        if model == "TVStokes":
            for normal, d in zip(_normals(ops, f, mu, eps, parts), ops.forward, strict=True):
                energy -= cp.sum(cp.multiply(lam * normal, times(u, d)))
    minimiser, minimum = optimum(energy, u, constraints)
    minimiser = minimiser if parts == 1 else minimiser[::2] + 1j * minimiser[1::2]
    return minimiser.reshape(shape), minimum


def _of_transform(u, transform, lam, parts, norm="anisotropic", huber=None):
    """Each entry becomes a component with a row for its real part, and one for its imaginary."""
    flat = [cp.vec(u[n::parts], order="C") for n in range(parts)]
    rows = 2 if parts == 2 or np.iscomplexobj(transform) else 1
    components = [
        cp.vstack(
            [
                sum(m @ x for m, x in zip(row, flat, strict=False))
                for row in [[entry.real, -entry.imag], [entry.imag, entry.real]][:rows]
            ]
        )
        for entry in transform
    ]
    weights = [each[None] for each in np.broadcast_to(lam, transform.shape[:2])]
    return penalty(components, weights, norm, huber=huber, parts=rows)


def _as_rows(x):
    """A complex row becomes two."""
    return np.stack([x.real, x.imag], 1).reshape(2 * len(x), -1) if np.iscomplexobj(x) else x


def _normals(ops, f, mu, eps, parts):
    g, energy = cp.Variable(f.shape), 0
    for a, d in enumerate(ops.forward):
        rows = [
            ops.without(a, [-2, -1] if a == b else []) @ e @ d for b, e in enumerate(ops.forward)
        ]
        energy += cp.sum_squares(times(g - f, d)) / 2 + penalty(
            [times(g, r) for r in rows], mu, parts=parts
        )
    potential, _ = optimum(energy, g, [g[:, 0] == 0])
    slopes = np.stack([potential @ d.T for d in ops.forward])
    squares = np.sum(slopes**2, axis=0).reshape(-1, parts, f.shape[1]).sum(1).repeat(parts, 0)
    return slopes / np.sqrt(squares + eps**2)
