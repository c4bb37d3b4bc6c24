"""Single iterations against their textbook formulas, written with dense matrices."""

import numpy as np
import pytest

import tvlayers
from tests import exact
from tests.cases import rand
from tvlayers._layer import minimise
from tvlayers._solvers.steps.frozen import schedules

OPS, LAM, COUNT = exact.Operators((5, 4)), 0.1, 4
D = np.concatenate(OPS.forward)


def lengths(q, components=2):
    return np.tile(np.linalg.norm(q.reshape(components, -1), axis=0), components)


def project(p):
    return p / np.maximum(1, lengths(p) / LAM)


def ours(model, f, solver):
    return model(LAM, solver=solver, iterations=COUNT)(f).flatten()


@pytest.mark.parametrize(
    ("model", "rows", "tau"),
    [(tvlayers.ROF, OPS.forward, 1 / 8), (tvlayers.TV2, OPS.hessian, 1 / 64)],
)
def test_chambolle(model, rows, tau):
    image, k = rand(5, 4), np.concatenate(rows)
    f, p = image.flatten().numpy(), np.zeros(len(k))
    for _ in range(COUNT):
        q = k @ (f - k.T @ p)
        p = (p + tau * q) / (1 + tau * lengths(q, len(rows)) / LAM)
    np.testing.assert_allclose(ours(model, image, "chambolle"), f - k.T @ p, atol=1e-12)


def test_fista():
    image = rand(5, 4)
    f, p, y = image.flatten().numpy(), np.zeros(len(D)), np.zeros(len(D))
    for k in range(COUNT):
        p, previous = project(y + D @ (f - D.T @ y) / 8), p
        y = p + k / (k + 4) * (p - previous)
    np.testing.assert_allclose(ours(tvlayers.ROF, image, "fista"), f - D.T @ p, atol=1e-12)


def test_pdhg():
    image = rand(5, 4)
    f = image.flatten().numpy()
    u, p = f, np.zeros(len(D))
    for k in range(COUNT + 1):
        tau = 1 / (1.5 + 0.6 * k)
        new_u = (u - tau * D.T @ p + tau * f) / (1 + tau)
        new_p = project(p + D @ (2 * new_u - u) / (8.008 * tau))
        u, p = u + 1.95 * (new_u - u), p + 1.95 * (new_p - p)
    np.testing.assert_allclose(ours(tvlayers.ROF, image, "pdhg"), new_u, atol=1e-12)


def test_admm_is_split_bregman(monkeypatch):
    steady = schedules.Schedule(16.0, relaxation=1.0)
    monkeypatch.setattr(minimise, "schedule_for", lambda problem, method: steady)
    monkeypatch.setattr(minimise, "_solver", minimise._solver.__wrapped__)  # past its cache
    image, rho = rand(5, 4), 16 / 8
    f = image.flatten().numpy()
    u, mean, bregman = f, f, np.zeros(len(D))
    for _ in range(COUNT):
        shifted = D @ u + bregman
        split = shifted - project(rho * shifted) / rho  # soft shrinkage
        bregman = shifted - split
        u = np.linalg.solve(np.eye(20) + rho * D.T @ D, f + rho * D.T @ (split - bregman))
        mean = (mean + u) / 2  # the primal-dual form reports this running mean
    np.testing.assert_allclose(ours(tvlayers.ROF, image, "admm"), mean, atol=1e-12)
