"""Step sizes for an operator, of which only the norm is known, found as the solve goes.

The primal-dual method's error bound is least if each variable's step is proportional to how far
it has to go. With such distances d for the unknowns and e for the duals, and the norms N of the
blocks between them,

    τ_j = d_j / Σ_k N_kj e_k,    σ_k = e_k / Σ_j N_kj d_j

are safe steps, whatever the distances are (Schur's test). They start as a guess from the weights
and the data, and then follow how far each variable has moved of late, as the primal weight does in
the linear-programming solver PDLP.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._problem.grid.terms import Unknown
from ..._problem.problem import Given
from ..._support.tensors import length, squared
from ..algorithms.step import BOX_DUAL, DATA_DUAL, Role
from ..method import Method

# For the terms' duals and the auxiliary unknowns. ADMM's metric is far below the norms' bound.
BOOST = {"pdhg": (1.0, 1.0), "admm": (3.0, 0.5)}
TRUST = 0.3  # in the latest motion, against the distances so far
WIDEST = 20.0  # how far a distance may stray from its guess: a longer step makes for more motion
LAST_CHANGE = 2000  # from this iteration on the method is the textbook one


def block_length(done: int) -> int:
    """Iterations between two changes. Even, as over-relaxed iterates swing to and fro."""
    return 10 if done < 20 else 20 * (1 + done // 400)


class Balance:
    """Distances are a tensor of shape (samples, variables), and relative to the image's."""

    def __init__(self, method: Method) -> None:
        self.method, self.problem = method, method.problem
        self.primal = list(dict.fromkeys(unknown.name for unknown in self.problem.unknowns))
        self.dual: list[Role] = [*range(len(self.problem.terms)), DATA_DUAL]
        if any(role == BOX_DUAL for role, _ in method.roles.values()):
            self.dual.append(BOX_DUAL)

    @cached_property
    def _norms(self) -> list[list[float]]:
        """By dual, and then by unknown. The components of a vector count as one."""
        names = np.array([unknown.name for unknown in self.problem.unknowns])
        bounds = map(self.problem.norm_bounds, self.problem.terms)
        found = [[float(np.linalg.norm(b[:, names == n], 2)) for n in self.primal] for b in bounds]
        return found + [[1.0] + [0.0] * len(self.primal[1:])] * len(self.dual[len(found) :])

    def guess(self, given: Given[Tensor]) -> Tensor:
        """A dual ends near the size of its weight, and the data's force balances theirs."""
        f, axes = given.f, tuple(range(1, given.f.ndim))
        power = squared(f).mean(axes)
        spread = (squared(f - f.mean(axes, keepdim=True)).mean(axes) + 1e-2 * power + 1e-12).sqrt()
        terms = [(w.mean(axes) / (0.2 * spread)).clamp(max=1e3) + 1e-3 for w in given.weights]
        force = 0.3 * torch.stack([e * n[0] for e, n in zip(terms, self._norms, strict=False)]).sum(
            0
        )
        primal = [
            torch.ones_like(spread) * (0.3 if index else 1) for index in range(len(self.primal))
        ]
        return torch.stack([*primal, *terms, *[force] * len(self.dual[len(terms) :])], 1)

    def steps(self, distances: Tensor) -> list[Tensor]:
        """In the order of `Given.steps`, each with one value per sample."""
        of_terms, auxiliary = BOOST[self.method.name]
        image, *others = distances.unbind(1)
        d = [image, *(x * auxiliary for x in others[: len(self.primal) - 1])]
        duals = zip(others[len(self.primal) - 1 :], self.dual, strict=True)
        e = [x * of_terms if isinstance(role, int) else x for x, role in duals]
        pairs = list(zip(self._norms, e, strict=True))
        primal = {
            name: d[j] / sum(norms[j] * x for norms, x in pairs)
            for j, name in enumerate(self.primal)
        }
        dual = [x / sum(n * far for n, far in zip(norms, d, strict=True)) for norms, x in pairs]
        return [*(primal[unknown.name] for unknown in self.problem.unknowns), *dual]

    def lengths(self, fields: Iterable[tuple[str, Tensor]]) -> Tensor:
        """The squared length of each variable of a state, or of a change of state."""
        squares: dict[Role, list[Tensor]] = {}
        for name, field in fields:
            role = self.method.roles[name][0] if name in self.method.roles else DATA_DUAL
            key = f"x_{role.name}" if isinstance(role, Unknown) else role
            squares.setdefault(key, []).append(length(field).flatten().square())
        keys = *(f"x_{name}" for name in self.primal), *self.dual
        return torch.stack([sum(squares[key][1:], squares[key][0]) for key in keys], 1)


def rebalanced(distances: Tensor, guess: Tensor, motion: Tensor, noise: Tensor) -> Tensor:
    """`motion` is squared. Below `noise` the image's is rounding, which says nothing."""
    of_image = motion[:, :1] + noise
    change = (motion / of_image / distances.square()).clamp(1e-2, 1e2).log() / 2
    trust = TRUST * motion[:, :1] / of_image
    others = torch.arange(motion.shape[1], device=motion.device) > 0
    return (distances * (trust * change * others).exp()).clamp(guess / WIDEST, guess * WIDEST)
