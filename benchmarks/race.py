"""Times contenders to the same relative error, each against the minimiser of its own energy."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from . import references, search, store
from .bench import Bench, Row
from .contenders import OURS, Contender
from .references import relative_distance

ERRORS = (1e-3, 1e-4)
DRIFT = 0.05  # by this share, rounding may move an error away from the stored one


@dataclass
class Race:
    bench: Bench
    name: str
    f: Tensor
    contenders: Sequence[Contender]
    errors: Sequence[float] = ERRORS

    def __post_init__(self) -> None:
        self._descents: dict[object, search.Descent] = {}

    def prepare(self) -> None:
        """Does all that needs no quiet machine."""
        for contender in filter(_installed, self.contenders):
            self._exact(contender)
            if contender.package != OURS:
                self._plans(contender)

    def run(self) -> list[Row]:
        rows = []
        for contender in self.contenders:
            known = {"solver": contender.name, "package": contender.package}
            if not _installed(contender):
                rows += [known | {"to": error, "missing": "not installed"} for error in self.errors]
                continue
            rows += [known | self._timed(contender, plan) for plan in self._plans(contender)]
        return rows

    def _data(self, contender: Contender) -> Tensor:
        return self.f if contender.cpu_only else self.f.to(self.bench.device)

    def _exact(self, contender: Contender) -> Tensor:
        name, minimiser = contender.energy
        compute = partial(minimiser, self._data(contender))
        return references.cached(self.bench.references, name, self.f, compute)

    def _plans(self, contender: Contender) -> list[Row]:
        """A count and settings for each error. A peer's are stored; ours change with the code."""
        if not contender.limit:
            return [{"to": min(self.errors), "iterations": 0, "settings": {}}]
        if contender.package == OURS:
            return self._search(contender)
        path = self.bench.counts / f"{self.name}.json"
        stored = store.read_json(path) if path.exists() else {}
        valid_for = {
            "version": store.version(contender.package),
            "shape": list(self.f.shape),
            "limit": contender.limit,
        }
        if self.bench.search_again or stored.get(contender.name, {}).get("for") != valid_for:
            stored[contender.name] = {"for": valid_for, "plans": self._search(contender)}
            store.write_json(path, stored)
        return stored[contender.name]["plans"]

    @torch.no_grad()
    def _search(self, contender: Contender) -> list[Row]:
        f, exact = self._data(contender), self._exact(contender)
        settings, plans = contender.settings, []
        curve: search.Curve = {}
        for target in self.errors:
            if contender.iterates:
                errors = partial(_errors, contender.iterates, f, exact)
                fresh = search.Descent(errors, contender.limit)
                descent = self._descents.setdefault(contender.iterates, fresh)
                settings = descent.best(settings, contender.ladders, target)
                curve = descent.curve(settings, target)
            else:
                search.by_restarting(
                    lambda n: relative_distance(contender.solve(f, n), exact),
                    target,
                    contender.limit,
                    curve,
                )
            plans.append(_plan(curve, target, settings))
        return plans

    @torch.no_grad()
    def _timed(self, contender: Contender, plan: Row) -> Row:
        if "missing" in plan:
            return plan
        count, own = plan["iterations"], contender.package == OURS
        solve = partial(contender.solve, self._data(contender), **plan["settings"])
        solve(count if own else min(count, 5))  # the warm-up; we plan anew for every count
        seconds, u = self.bench.time_warm(partial(solve, count), 0.5 if own else 1.5)
        error = relative_distance(u, self._exact(contender))
        expected = plan.get("error")
        if not (math.isclose(error, expected, rel_tol=DRIFT) if expected else error <= plan["to"]):
            raise RuntimeError(
                f"{contender.name} reached an error of {error:.3g} in {count} iterations, not "
                f"{expected or plan['to']:.3g}; if the stored counts are stale, pass --search-again"
            )
        return plan | {"seconds": seconds, "error": error}


def _errors(
    iterates: Callable[..., Iterator[Tensor]], f: Tensor, exact: Tensor, settings: search.Settings
) -> Iterator[float]:
    return (relative_distance(u, exact) for u in iterates(f, settings))


def _installed(contender: Contender) -> bool:
    return contender.package == OURS or store.version(contender.package) is not None


def _plan(curve: search.Curve, target: float, settings: search.Settings) -> Row:
    count = search.first_within(curve, target)
    if count is None:
        last = max(curve)
        return {"to": target, "missing": f"at {curve[last]:.1e} after {last} iterations"}
    # A dozen points per decade are enough for the plot.
    kept = {round(12 * math.log10(n)): n for n in sorted(curve) if n <= count}
    return {
        "to": target,
        "iterations": count,
        "settings": settings,
        "error": curve[count],
        "curve": {
            "iterations": list(kept.values()),
            "errors": [float(f"{curve[n]:.3g}") for n in kept.values()],
        },
    }
