"""Every case of the benchmark, by name."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from ..bench import Bench, Row
from ..race import Race
from . import (
    default_call,
    filters,
    fixed_count,
    fresh_process,
    gradient_accuracy,
    gradient_cost,
    large_volume,
    loss,
    operators,
    optical_flow,
    ratios,
    to_error,
)


class Case(NamedTuple):
    run: Callable[[Bench], Iterable[Row]]
    prepare: Callable[[Bench], None] | None = None  # the part that needs no quiet machine
    cpu_only: bool = False


def _race(make: Callable[[Bench], Race]) -> Case:
    return Case(lambda bench: make(bench).run(), lambda bench: make(bench).prepare())


CASES = {
    "rof": _race(to_error.rof),
    "rof-strong": _race(to_error.rof_strong),
    "rof-colour": _race(to_error.rof_colour),
    "rof-volume": _race(to_error.rof_volume),
    "tgv": _race(to_error.tgv),
    "mri": _race(to_error.mri)._replace(cpu_only=True),
    "signals": _race(partial(to_error.signals, name="signals", lam=1.0)),
    "signals-strong": _race(partial(to_error.signals, name="signals-strong", lam=20.0)),
    "default-accuracy": Case(default_call.accuracy),
    "default-peers": Case(default_call.beside_peers, cpu_only=True),
    "default-cost": Case(default_call.cost),
    "training": Case(fixed_count.training),
    "compile": Case(fixed_count.against_compile, fixed_count.fill_compiler_cache),
    "loss": Case(loss.run),
    "filters": Case(filters.run),
    "operators": Case(operators.run, cpu_only=True),
    "flow": Case(optical_flow.run, cpu_only=True),
    "ratios": Case(ratios.run),
    "first-call": Case(fresh_process.first_call),
    "inference-memory": Case(fresh_process.inference_memory),
    "large-rof": Case(partial(large_volume.run, model="rof"), cpu_only=True),
    "large-tgv": Case(partial(large_volume.run, model="tgv"), cpu_only=True),
    "gradient-cost": Case(gradient_cost.run),
    "gradient-memory": Case(fresh_process.gradient_memory),
    "gradient-accuracy": Case(gradient_accuracy.run, gradient_accuracy.prepare),
}
