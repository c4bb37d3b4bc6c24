"""The graphs that find the energy of a state, its duality gap, and a residual in place of a gap.

The gap is written as a sum of Fenchel-Young terms, none of them negative, which avoids the
cancellation between two nearly equal energies.
"""

import math

from ..._ir.expr import (
    TINY,
    Expr,
    Field,
    Fields,
    FieldsLike,
    Graph,
    less,
    lift,
    maximum,
    peak,
    ratio,
    scalar,
    sqrt,
    sum_entries,
    transform,
    where,
)
from ..._ir.transforms import ACROSS
from ..._problem.functionals.squared import Squared
from ..._problem.grid.terms import IMAGE
from ..._problem.keys import OFFSET, Key, Unit
from ..._problem.problem import Problem
from ..graphs import graph_of, length, number, scalar_graph, summed
from ..state import Step, dual_variables, keyed_duals
from . import feasibility
from .feasibility import FEASIBLE, LEAST_ROOM, is_repairable, polish_count, room

ENERGY, GAP = Key("energy", Unit.ENERGY), Key("gap", Unit.ENERGY)
DATA_GAP = Key("data term's gap", Unit.ENERGY)  # its part of the gap
_SLACK = Key("terms' gap")  # the rest
NOISE = Key("noise", Unit.ENERGY)  # the part of the gap that rounding may account for
RESIDUAL = Key("residual")  # the gap over the energy, or without one the length of a step over it
EPSILON = Key("epsilon")  # of the floating-point type
_MISFIT, _PRIOR, _MOVEMENT = Key("misfit"), Key("prior"), Key("movement")
_FLOOR = Key("floor")  # times the epsilon, the energy that rounding u alone can cause
# Rounding u adds ½ (ε u)² to a squared data term. That is below ε u² times this, in both types.
_MISFIT_SHARE = 1e-5
_IMAGE_SIZE, _WEIGHT_SIZE = Key("image²"), Key("weights²")
_INFEASIBILITY = Key("infeasibility")  # the factor by which the duals overstep their bounds


def graphs(problem: Problem, step: Step) -> list[Graph]:
    """Return the graphs that lead in turn from a state to its ENERGY, gaps, NOISE and RESIDUAL."""
    sums = {key: summed(problem, density) for key, density in _densities(problem, step).items()}
    last = [graph_of(sums), scalar_graph(_figures(problem))]
    if not needs_repair(problem):
        return last
    duals, count = dual_variables(problem, FEASIBLE), polish_count(problem)
    polish = feasibility.polish(problem) if count else {}
    return [
        graph_of({key: 0 * x for key, x in polish.items()} | keyed_duals(step.duals, FEASIBLE)),
        *[graph_of(polish)] * count,
        graph_of(keyed_duals(feasibility.equilibrated(problem, duals), FEASIBLE)),
        graph_of({_INFEASIBILITY: scalar(peak(_infeasibility(problem, duals)))}),
        *last,
    ]


def _figures(problem: Problem) -> dict[Key, Expr]:
    eps, energy = number(EPSILON), number(_MISFIT) + number(_PRIOR)
    of_data = maximum(number(DATA_GAP), 0) if has_gap(problem) else lift(math.inf)
    gap = of_data + maximum(number(_SLACK), 0) if has_gap(problem) else of_data
    size, floor = maximum(energy, -energy), eps * _floor(problem)
    residual = gap / size
    if has_residual(problem):
        # Duals that must be halved to fit their bounds give a gap too loose to use.
        fits = less(number(_INFEASIBILITY), 2) if needs_repair(problem) else less(0, 1)
        usable = less(where(fits, gap, math.inf), math.inf)
        # A step that spans several grids is not summed. Only the estimated error is tested then.
        step = 0 if problem.calls_python else sqrt(maximum(number(_MOVEMENT), 0) / size)
        residual = where(usable, residual, step)
    exact = less(energy, where(less(floor, math.inf), 16 * floor + TINY, 0))
    return {
        ENERGY: energy,
        GAP: gap,
        DATA_GAP: of_data,
        NOISE: 16 * eps * size + floor,
        RESIDUAL: where(exact, 0, residual),
    }


def _floor(problem: Problem) -> Expr:
    """Return _FLOOR. Weights on a grid of their own enter by the Cauchy-Schwarz inequality."""
    if not problem.has_transform:
        return number(_FLOOR)
    return length(_IMAGE_SIZE) * length(_WEIGHT_SIZE) + _MISFIT_SHARE * number(_IMAGE_SIZE)


def has_gap(problem: Problem) -> bool:
    if not problem.observes_pixels or (problem.bounds and not problem.quadratic):
        return False
    return is_repairable(problem)


def needs_repair(problem: Problem) -> bool:
    """Tell whether the solver's own duals can be infeasible."""
    return has_gap(problem) and (len(problem.unknowns) > 1 or not problem.quadratic)


def has_residual(problem: Problem) -> bool:
    """Tell whether the gap can be of no use, so that a residual must stand in for it."""
    return not has_gap(problem) or needs_repair(problem) or problem.data.masked


def check_cost(problem: Problem) -> int:
    """Estimate how many iterations' time the graphs take."""
    return 1 + (2 + polish_count(problem) if needs_repair(problem) else 0)


def _densities(problem: Problem, step: Step) -> dict[Key, Expr]:
    loss, u, share = problem.loss, step.x[IMAGE], problem.norms[0].share
    residual, slopes = problem.residual(u), problem.apply(step.x)
    terms = list(zip(problem.weights, problem.norms, slopes, strict=True))
    priors = [sum_entries(share * weight * norm.value(q)) for weight, norm, q in terms]
    found = {
        _MISFIT: sum_entries(loss.energy(residual)),
        _PRIOR: sum_entries(problem.symbols.get(OFFSET, 0.0)) + sum(priors),
    }
    if problem.has_transform:
        weight = problem.weights[0] * problem.term_bound
        found |= {_IMAGE_SIZE: sum_entries(u * u), _WEIGHT_SIZE: sum_entries(weight * weight)}
    else:
        found[_FLOOR] = sum_entries(maximum(u, -u) * sum(problem.weights) + _MISFIT_SHARE * u * u)
    if has_residual(problem) and not problem.calls_python:
        found[_MOVEMENT] = sum_entries(step.movement)
    if not has_gap(problem):
        return found

    duals = step.duals
    if needs_repair(problem):
        scale = 1 / maximum(number(_INFEASIBILITY), 1)
        duals = [scale * p for p in dual_variables(problem, FEASIBLE)]
    of_data = data_gap(problem, residual, -problem.adjoint(duals)[IMAGE])
    return found | {DATA_GAP: of_data, _SLACK: slack(problem, slopes, duals)}


def data_gap(problem: Problem, residual: Fields, y: Fields) -> Expr:
    """Return the Fenchel-Young gap of the data term and the bounds at a pixel, for the dual y."""
    if problem.box and isinstance(problem.loss, Squared):
        return sum_entries(problem.loss.gap_within(problem.box - problem.f, residual, y))
    return sum_entries(problem.loss.gap(residual, y))


def slack(
    problem: Problem, slopes: list[Fields], duals: list[Fields], allowance: Field = 0.0
) -> Expr:
    """Return the terms' Fenchel-Young gaps at a pixel, plus a share of their values."""
    found = lift(0)
    for weight, norm, q, p in zip(problem.weights, problem.norms, slopes, duals, strict=True):
        value = (1 + allowance) * weight * norm.value(q)
        gap = value + norm.conjugate(p, weight) - norm.inner(q, p)
        found = found + sum_entries(norm.share * gap)
    return found


def _infeasibility(problem: Problem, duals: list[Fields]) -> Expr:
    """Return the factor by which a dual point oversteps its bounds at a pixel."""
    bounded: list[tuple[Fields, FieldsLike]] = []
    if len(problem.unknowns) > 1:  # only their repair takes the duals out of their balls
        bounded += zip(map(problem.norm.length, duals), problem.weights, strict=True)
    if (gauge := problem.loss.dual_gauge(-problem.adjoint(duals)[IMAGE])) is not None:
        bounded.append((gauge, problem.loss.mask))
    worst = lift(0)
    if problem.directed and len(problem.unknowns) > 1:
        worst = sum_entries(where(less(room(problem), LEAST_ROOM), math.inf, 0))
    for size, bound in bounded:
        for each in ratio(size, bound, otherwise=where(less(0, size), math.inf, 0)).flat:
            worst = maximum(each, worst)
    if problem.norm.reduces_channels and not problem.calls_python:
        # Coupled channels need one factor. The sum of their excesses bounds the largest.
        return 1 + transform(maximum(worst - 1, 0), kind=ACROSS)
    return worst
