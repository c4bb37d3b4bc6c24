"""The steps of a solve with an operator, of which only the norm is known.

Each of the `Variables` has a primal weight, which is how far it has to go over how far the image
has. The weights start as a guess from the data, and then follow how far each has moved of late.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from ...._ir.expr import Name
from ...._ir.program import Extern, Round
from ...._problem.keys import START, WEIGHT, Key, Numbers
from ...._support.tensors import Tensors, length, per_sample, squared
from ..sizes import STEP, Variables

# Each has the shape (samples, variables).
PRIMAL_WEIGHTS, GUESSED_WEIGHTS = Key("primal weights"), Key("guessed primal weights")

# For the terms' duals and the auxiliary unknowns. ADMM's metric is far below the norms' bound.
BOOST = {"pdhg": (1.0, 1.0), "admm": (3.0, 0.5)}
SMOOTHING = 0.3  # the share of the latest motion, against the weights so far
WIDEST = 20.0  # how far a weight may stray from its guess: a longer step makes for more motion
LAST_CHANGE = 2000  # from this iteration on the method is the textbook one


def guessed_weights(variables: Variables, numbers: Numbers) -> Tensor:
    """Guess that a dual ends near its term's weight, and that the data's dual balances them."""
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


@dataclass(frozen=True)
class Rule(Extern):
    """Gives the steps of the next round. It is smooth, so derivatives go through it."""

    variables: Variables
    algorithm: str
    state: tuple[Key, ...]
    follows_motion: bool = False  # whether it first updates the weights, after a round

    @property
    def control(self) -> list[Key]:
        return [PRIMAL_WEIGHTS, *map(STEP.at, range(len(self.variables.of)))]

    @property
    def reads(self) -> Collection[Name]:
        earlier = [GUESSED_WEIGHTS, *map(_before, self.state)] if self.follows_motion else []
        return [PRIMAL_WEIGHTS, START, *self.state, *self.variables.formulas, *earlier]

    @property
    def writes(self) -> Collection[Name]:
        return [*self.control, *map(_before, self.state)]

    def __call__(self, tensors: Tensors, context: Any) -> Tensors:
        variables, (of_terms, auxiliary) = self.variables, BOOST[self.algorithm]
        weights = self._updated(tensors) if self.follows_motion else tensors[PRIMAL_WEIGHTS]
        image, *others = (per_sample(x, tensors[START]) for x in weights.unbind(1))
        d = [image, *(x * auxiliary for x in others[: variables.primal_count - 1])]
        duals = enumerate(others[len(d) - 1 :])
        e = [x * of_terms if k < variables.term_count else x for k, x in duals]
        steps = variables.keyed(variables.safe_steps(d, e, tensors))
        return {PRIMAL_WEIGHTS: weights, **steps, **{_before(x): tensors[x] for x in self.state}}

    def _updated(self, tensors: Tensors) -> Tensor:
        """Move the weights toward the ratios of the variables' changes in the last round.

        A change of the image that rounding could account for is ignored.
        """
        squares: dict[int, list[Tensor]] = {}
        for key in self.state:
            change = length(tensors[key] - tensors[_before(key)]).flatten().square()
            squares.setdefault(self.variables.index(key), []).append(change)
        motion = torch.stack([_sum(squares[index]) for index in sorted(squares)], 1)
        old, guess, u = tensors[PRIMAL_WEIGHTS], tensors[GUESSED_WEIGHTS], tensors[START].detach()
        noise = (20 * torch.finfo(u.dtype).eps * length(u).flatten(1)).square() + 1e-20
        of_image = motion[:, :1] + noise
        change = (motion / of_image / old.square()).clamp(1e-2, 1e2).log() / 2
        share = SMOOTHING * motion[:, :1] / of_image
        others = torch.arange(motion.shape[1], device=motion.device) > 0
        return (old * (share * change * others).exp()).clamp(guess / WIDEST, guess * WIDEST)


def rounds(rule: Rule, limit: int) -> Iterator[Round]:
    """Yield the rounds between two changes. Their lengths are even, as relaxed iterates swing."""
    done = 0
    while done + (count := 10 if done < 20 else 20 * (1 + done // 400)) < min(limit, LAST_CHANGE):
        yield Round(count, (replace(rule, follows_motion=True),))
        done += count
    yield Round(limit - done, ())


def _before(key: Key) -> Name:
    """Name the value that a variable had at the start of a round."""
    return "before", key


def _sum(terms: Sequence[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])
