"""Finds how many iterations, at which settings, a solver needs to reach an error."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice

Curve = dict[int, float]  # the error after each count that was tried
Settings = dict[str, float]
PRECISION = 0.02  # of a count found by restarting


def first_within(curve: Curve, target: float) -> int | None:
    return min((count for count, error in curve.items() if error <= target), default=None)


def by_restarting(
    error_after: Callable[[int], float], target: float, limit: int, curve: Curve
) -> None:
    """Extends `curve` until it pins the count down, for a solver that shows only its last iterate.

    Errors fall roughly as a power of the count, so few runs are needed.
    """
    while True:
        high = first_within(curve, target)
        failed = sorted(count for count in curve if high is None or count < high)
        low = failed[-1] if failed else 0
        if high is None:
            if low >= limit:
                return
            guess = _crossing(curve, failed[-2], low, target) if len(failed) > 1 else math.inf
            count = min(limit, max(low + 1, math.ceil(min(1.05 * guess, 4 * max(low, 1)))))
        else:
            slack = max(1, int(PRECISION * high))
            if high - low <= slack:
                return
            guess = _crossing(curve, low, high, target) if low else math.inf
            guess = guess if guess <= high else (low + high) / 2
            count = min(max(math.ceil(guess), low + slack), high - slack)
        curve[count] = error_after(count)


def _crossing(curve: Curve, a: int, b: int, target: float) -> float:
    """Where the power law through two points meets the target."""
    if not 0 < curve[b] < curve[a] < math.inf:
        return math.inf
    share = math.log(target / curve[a]) / math.log(curve[b] / curve[a])
    return a * math.exp(min(share * math.log(b / a), 50))


class Descent:
    """Tunes a solver that shows every iterate. No setting is run twice, or past the best count."""

    def __init__(self, errors: Callable[[Settings], Iterator[float]], limit: int) -> None:
        self._errors, self._limit = errors, limit
        self._passes: dict[str, tuple[Iterator[float], Curve]] = {}

    def curve(self, settings: Settings, target: float, limit: int | None = None) -> Curve:
        key = repr(sorted(settings.items()))
        if key not in self._passes:
            self._passes[key] = self._errors(settings), {}
        errors, curve = self._passes[key]
        if first_within(curve, target) is None:
            for error in islice(errors, max(0, (limit or self._limit) - len(curve))):
                curve[len(curve) + 1] = error
                if error <= target:
                    break
        return curve

    def best(
        self, start: Settings, ladders: Mapping[str, Sequence[float]], target: float
    ) -> Settings:
        """Moves one setting by one rung at a time, while that saves iterations."""
        best = start
        count = first_within(self.curve(best, target), target) or self._limit + 1
        while True:
            for settings in _neighbours(best, ladders):
                found = first_within(self.curve(settings, target, max(1, count - 1)), target)
                if found is not None and found < count:
                    best, count = settings, found
                    break
            else:
                return best


def _neighbours(settings: Settings, ladders: Mapping[str, Sequence[float]]) -> Iterator[Settings]:
    for name, ladder in ladders.items():
        rung = ladder.index(settings[name])
        for other in (rung + 1, rung - 1):
            if 0 <= other < len(ladder):
                yield settings | {name: ladder[other]}
