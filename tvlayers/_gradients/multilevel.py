"""The way back through a coarse-to-fine solve: from the finest level down, by either gradient.

What one level leaves unsettled of the gradient is the gradient to its guess, and so the seed of the
next. That makes the implicit gradient's work, too, independent of the weight.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from torch import Tensor

from .._ir.derivative import seed_name
from .._solvers.driver import Tensors
from .._solvers.multilevel import levels as multigrid
from .._solvers.multilevel.levels import Level
from .._solvers.solver import Solver

Gradients = Callable[
    [Solver, Mapping[str, Tensor], Sequence[int], Tensor, tuple[str, ...]], Tensors
]


def gradients(
    of_level: Gradients,
    solver: Solver,
    tensors: Mapping[str, Tensor],
    shape: Sequence[int],
    counts: Tensor,
    wanted: tuple[str, ...],
) -> Tensors:
    levels = solver.levels(shape)
    if any(name.startswith("mask") for name in wanted):  # the coarse data depends on the mask
        wanted += tuple(n for n in solver.input_names if n.startswith("f.") and n not in wanted)

    def solve(level: Level, given: Tensors) -> Tensors:
        found = solver.run_fixed(
            level.method, given, level.iterations, keep_state=solver.implicit, watch=False
        )
        given |= {name: found[name] for name in level.method.state_names if solver.implicit}
        return {name: found[name] for name in level.method.finish.outputs}

    inputs = multigrid.climb(levels, tensors, solve, keep=True)
    totals: list[Tensors] = []
    for level, given in zip(levels, inputs, strict=True):
        own = replace(solver, method=level.method)
        if level.transfer:
            count = level.iterations
            own = replace(
                own, iterations=count, backward_iterations=None, tol=None, backward_tol=None
            )
            counts = counts.new_full(counts.shape, count)
            seeds = level.transfer.prolonged_adjoint(totals[-1])
            given = given | {seed_name(name): seed for name, seed in seeds.items()}
        size = (*shape[:2], *level.spatial)
        totals.append(of_level(own, given, size, counts, wanted + level.method.guess_names))

    for index in range(len(levels) - 1, 0, -1):
        transfer = levels[index].transfer
        assert transfer
        parts = transfer.restricted_adjoint(totals.pop(), inputs[index - 1], inputs[index])
        for name, part in parts:
            if name in totals[-1]:  # a uniform input's gradient is summed later: any pixel will do
                totals[-1][name][tuple(map(slice, part.shape))].add_(part)
    return totals[0]
