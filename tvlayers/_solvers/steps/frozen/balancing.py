"""The steps of a solve with an operator, of which only the norm is known.

The distances of the `Variables` start as a guess from the weights and the data, and then follow how
far each variable has moved of late.
"""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from ...._problem.keys import START, WEIGHT, Key, Numbers
from ...._support.tensors import Tensors, length, per_sample, squared
from ..sizes import Variables

# Each has the shape (samples, variables). Distances are relative to the image's.
DISTANCES, FIRST_DISTANCES, MOTION = Key("distances"), Key("first distances"), Key("motion")

# For the terms' duals and the auxiliary unknowns. ADMM's metric is far below the norms' bound.
BOOST = {"pdhg": (1.0, 1.0), "admm": (3.0, 0.5)}
SMOOTHING = 0.3  # the weight of the latest motion, against the distances so far
WIDEST = 20.0  # how far a distance may stray from its guess: a longer step makes for more motion
LAST_CHANGE = 2000  # from this iteration on the method is the textbook one


def block_length(done: int) -> int:
    """Count the iterations until the next change: an even number, as relaxed ones swing."""
    return 10 if done < 20 else 20 * (1 + done // 400)


def first_distances(variables: Variables, numbers: Numbers) -> Tensor:
    """Guess the distances: a dual ends near its weight, and the data's dual balances them."""
    u, norms = numbers[START], variables.norms
    axes = tuple(range(1, u.ndim))
    variance = squared(u - u.mean(axes, keepdim=True)).mean(axes)
    spread = (variance + 1e-2 * squared(u).mean(axes) + 1e-12).sqrt()
    weights = (x.mean(axes) for key, x in numbers.items() if key.family == WEIGHT)
    terms = [(weight / (0.2 * spread)).clamp(max=1e3) + 1e-3 for weight in weights]
    on_image = cast(list[float], [row[0] for row in norms])  # no formulas, at a given spacing
    split = 0.3 * _sum([e * norm for e, norm in zip(terms, on_image, strict=False)])
    primal = [torch.full_like(spread, 0.3 if j else 1) for j in range(variables.primal_count)]
    return torch.stack([*primal, *terms, *[split] * len(norms[len(terms) :])], 1)


def steps(variables: Variables, algorithm: str, tensors: Tensors, done: int) -> Tensors:
    """Return the steps for the next block, and the distances that they come from."""
    distances, (of_terms, auxiliary) = tensors[DISTANCES], BOOST[algorithm]
    if MOTION in tensors and done < LAST_CHANGE:
        distances = _updated(distances, tensors)
    image, *others = (per_sample(x, tensors[START]) for x in distances.unbind(1))
    d = [image, *(x * auxiliary for x in others[: variables.primal_count - 1])]
    duals = enumerate(others[len(d) - 1 :])
    e = [x * of_terms if WEIGHT.at(k) in tensors else x for k, x in duals]
    return {DISTANCES: distances, **variables.keyed(variables.safe_steps(d, e))}


def motion(variables: Variables, before: Tensors, state: Tensors) -> Tensor:
    """Return the squared length of each variable's change."""
    squares: dict[int, list[Tensor]] = {}
    for key, field in state.items():
        change = length(field - before.get(key, 0.0)).flatten().square()
        squares.setdefault(variables.index(key), []).append(change)
    return torch.stack([_sum(squares[index]) for index in sorted(squares)], 1)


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
