"""Step sizes for a solve with an operator, of which only the norm is known.

The primal-dual method's error bound is least if each variable's step is proportional to how far
it has to go. With such distances d for the unknowns and e for the duals, and the norms N of the
blocks between them,

    τ_j = d_j / Σ_k N_kj e_k,    σ_k = e_k / Σ_j N_kj d_j

are safe steps, whatever the distances are (Schur's test). They start as a guess from the weights
and the data, and then follow how far each variable has moved of late, as the primal weight does in
the linear-programming solver PDLP (Applegate et al. 2021).
"""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._problem.keys import START, WEIGHT, Key, Numbers
from ..._problem.problem import Problem
from ..._support.tensors import Tensors, length, per_sample, squared
from ..state import BOX_DUAL, DATA_DUAL, DUAL, PRIMAL
from .sizes import STEP

# Each has the shape (samples, variables). Distances are relative to the image's.
DISTANCES, FIRST_DISTANCES, MOTION = Key("distances"), Key("first distances"), Key("motion")

# For the terms' duals and the auxiliary unknowns. ADMM's metric is far below the norms' bound.
BOOST = {"pdhg": (1.0, 1.0), "admm": (3.0, 0.5)}
SMOOTHING = 0.3  # the weight of the latest motion, against the distances so far
WIDEST = 20.0  # how far a distance may stray from its guess: a longer step makes for more motion
LAST_CHANGE = 2000  # from this iteration on the method is the textbook one


class Balance:
    """The variables of one algorithm on one problem. The components of a vector count as one."""

    def __init__(self, problem: Problem, algorithm: str) -> None:
        self.problem, self.boost = problem, BOOST[algorithm]
        names = [unknown.name for unknown in problem.unknowns]
        self.primal = list(dict.fromkeys(names))
        split = [DATA_DUAL, BOX_DUAL] if problem.bounds and algorithm == "admm" else [DATA_DUAL]
        duals = [*(DUAL.at(k) for k in range(len(problem.terms))), *split]
        self.columns = {PRIMAL.at(j): self.primal.index(name) for j, name in enumerate(names)}
        self.columns |= {key: column for column, key in enumerate(duals, len(self.primal))}
        # The norm of each block of K, with a row per dual and a column per unknown.
        self.norms = [
            [float(np.linalg.norm(bounds[:, np.array(names) == n], 2)) for n in self.primal]
            for bounds in map(problem.norm_bounds, problem.terms)
        ] + [[1.0] + [0.0] * len(self.primal[1:])] * len(split)
        self.step_keys = [STEP.at(place) for place in range(len(self.columns))]

    @staticmethod
    def block_length(done: int) -> int:
        """Count the iterations until the next change: an even number, as relaxed ones swing."""
        return 10 if done < 20 else 20 * (1 + done // 400)

    def guess(self, numbers: Numbers) -> Tensor:
        """Guess the distances: a dual ends near its weight, and the data's dual balances them."""
        u, count = numbers[START], len(self.problem.terms)
        axes = tuple(range(1, u.ndim))
        variance = squared(u - u.mean(axes, keepdim=True)).mean(axes)
        spread = (variance + 1e-2 * squared(u).mean(axes) + 1e-12).sqrt()
        weights = (numbers[WEIGHT.at(k)].mean(axes) for k in range(count))
        terms = [(weight / (0.2 * spread)).clamp(max=1e3) + 1e-3 for weight in weights]
        split = 0.3 * _sum([e * norms[0] for e, norms in zip(terms, self.norms, strict=False)])
        primal = [torch.full_like(spread, 0.3 if j else 1) for j in range(len(self.primal))]
        return torch.stack([*primal, *terms, *[split] * len(self.norms[count:])], 1)

    def steps(self, tensors: Tensors, done: int) -> Tensors:
        """Return the steps for the next block, and the distances that they come from."""
        distances, like = tensors[DISTANCES], tensors[START]
        if MOTION in tensors and done < LAST_CHANGE:
            distances = _updated(distances, tensors)
        (of_terms, auxiliary), count = self.boost, len(self.primal)
        image, *others = distances.unbind(1)
        d = [image, *(x * auxiliary for x in others[: count - 1])]
        duals = enumerate(others[count - 1 :])
        e = [x * of_terms if k < len(self.problem.terms) else x for k, x in duals]
        rows = list(zip(self.norms, e, strict=True))
        steps = [d[j] / sum(norms[j] * x for norms, x in rows) for j in range(count)]
        steps += [x / sum(n * far for n, far in zip(norms, d, strict=True)) for norms, x in rows]
        places = zip(self.step_keys, self.columns.values(), strict=True)
        return {DISTANCES: distances, **{key: per_sample(steps[j], like) for key, j in places}}

    def squared_lengths(self, fields: Iterable[tuple[Key, Tensor]]) -> Tensor:
        """Return the squared length of each variable of a state, or of a change of state."""
        squares: dict[int, list[Tensor]] = {}
        for key, field in fields:
            column = self.columns[key.family.at(key.place)]
            squares.setdefault(column, []).append(length(field).flatten().square())
        return torch.stack([_sum(squares[column]) for column in sorted(squares)], 1)


def _updated(distances: Tensor, tensors: Tensors) -> Tensor:
    """Move the distances toward the latest squared change of each variable.

    A change of the image that rounding could account for is ignored.
    """
    motion, first, u = tensors[MOTION], tensors[FIRST_DISTANCES], tensors[START].detach()
    noise = (20 * torch.finfo(u.dtype).eps * length(u).flatten(1)).square() + 1e-20
    of_image = motion[:, :1] + noise
    change = (motion / of_image / distances.square()).clamp(1e-2, 1e2).log() / 2
    weight = SMOOTHING * motion[:, :1] / of_image
    others = torch.arange(motion.shape[1], device=motion.device) > 0
    return (distances * (weight * change * others).exp()).clamp(first / WIDEST, first * WIDEST)


def _sum(terms: Sequence[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])
