"""The statement `If`, against masked updates. A plane that may skip a call gets NaN from it."""

import math
import warnings
from dataclasses import replace

import pytest
import torch

import tvlayers
from benchmarks.gpu_tally import counting
from tests.cases import rand
from tvlayers._backends import executor, plain
from tvlayers._backends.executor import Executor
from tvlayers._backends.partition import partition_of
from tvlayers._backends.routine import ANY_COUNT
from tvlayers._backends.slots import Joined, lower
from tvlayers._gradients import unrolled
from tvlayers._ir import expr
from tvlayers._ir.checkpoint import Stops, checkpoint
from tvlayers._ir.derivative import Cotangent, Tangent
from tvlayers._ir.expr import ITERATION, Graph, symbol
from tvlayers._ir.program import Call, Copy, Extern, If, Program, Repeat, nested
from tvlayers._ir.vjp import gradients_in, vjp, with_scalars_summed
from tvlayers._problem.fields import Input
from tvlayers._problem.keys import WEIGHT, F
from tvlayers._solvers.algorithms.primal_dual import PDHG
from tvlayers._solvers.choice import TOL_LIMIT
from tvlayers._solvers.goals import Goal
from tvlayers._solvers.method import method_for


def skipping(routine, tensors, like, first):
    """Run a routine as a backend may, with the worst garbage for the planes that it skips."""
    if routine.counts is None:
        return plain.run(routine, tensors, like, first)
    machine = plain.Machine(like, routine.dims, routine.periodic)
    values = {value: tensors.get(name) for name, value in routine.inputs.items()}
    (section,) = routine.sections
    for call in section.calls:
        given = {name: values[value] for name, value in call.arguments.items()}
        for name, x in machine.evaluate(call.graph, given, first + call.iteration).items():
            values[call.results[name]] = x.where(tensors[routine.counts] > call.beyond, math.nan)
    return {name: values[value].clone() for name, value in section.outputs.items()}


class Skipping(Executor):
    def runner(self):
        return skipping


X, Y, G, RATE = symbol("x"), symbol("y"), symbol("f"), symbol("rate", uniform=True)
GAIN, GOING = symbol("gain", uniform=True), expr.less(ITERATION, symbol("count", uniform=True))
AHEAD = expr.shift(expr.materialise(X * Y + G), axis=0, step=1)
NEW = {"x": RATE * AHEAD + GAIN / (2 + ITERATION), "y": X / (1 + Y * Y)}
STEP = Call(Graph({name: expr.where(GOING, x, symbol(name)) for name, x in NEW.items()}), "f")
MEAN = expr.where(GOING, GAIN * RATE + expr.linear_total(X) / 64, GAIN)
CHECK = Call(Graph({"gain": expr.scalar(MEAN)}), "f")
START = Copy((("x", "f"), ("y", "f")))
FINISH = Call(Graph({"u": X * X * GAIN + Y * ITERATION}), "f")
BODY = START, Repeat(4, (STEP,)), CHECK, Repeat(7, (STEP,)), CHECK, Repeat(12, (STEP,)), FINISH
MASKED = Program(BODY, ("u",), 1, True)
WANTED = "f", "rate", "gain"


def inputs(directions):
    """Each count from 0 to 23 has a plane."""
    given = {"f": rand(12, 2, 9), "rate": 0.3 + 0.2 * rand(12, 1, 1), "gain": rand(1, 2, 1)}
    for direction in range(directions):
        given |= {Tangent(x, direction): given[x].cos() for x in WANTED[direction:]}
    return given | {"count": torch.arange(24.0).double().view(12, 2, 1)}


@pytest.mark.parametrize("usual", [range(24), (4, 11)], ids=["everywhere", "twice"])
@pytest.mark.parametrize(
    ("reverse", "directions"), [(False, 0), (False, 1), (False, 2), (True, 0), (True, 1)]
)
def test_skipping_changes_no_result_and_no_derivative(usual, reverse, directions):
    def results(kind, backend, stops):
        program = checkpoint(MASKED, stops)
        program = with_scalars_summed(vjp(program, WANTED)) if reverse else program
        assert any(isinstance(x, If) for x in nested(program.body)) == bool(stops)
        found = kind(backend, directions=directions).run(program, given, (1.0,))
        return gradients_in(found, given) if reverse else found

    given = inputs(directions) | {Cotangent("u"): rand(12, 2, 9)}
    expected = results(Executor, "torch", None)
    torch.testing.assert_close(results(Skipping, "torch", Stops("count", usual)), expected)
    if not directions:  # a backend may ignore the marks
        torch.testing.assert_close(results(Executor, "cpu", Stops("count", usual)), expected)


def test_a_body_may_overwrite_a_variable_that_it_does_not_read():
    branch = If("count", 5, (Call(Graph({"y": RATE * G * G}), "f"),), ("y",))
    given = inputs(0) | {Cotangent("u"): rand(12, 2, 9)}
    f, rate, gain = (given[name].clone().requires_grad_() for name in WANTED)
    finish = Call(Graph({"u": X * Y * GAIN}), "f")
    program = Program((START, branch, finish), ("u",), 1, True)
    u = f * torch.where(given["count"] > 5, rate * f * f, f) * gain
    expected = torch.autograd.grad(u, (f, rate, gain), given[Cotangent("u")])
    outputs = Skipping("torch").run(with_scalars_summed(vjp(program, WANTED)), given, (1.0,))
    found = gradients_in(outputs, given)
    torch.testing.assert_close([found[x].sum_to_size(given[x].shape) for x in WANTED], expected)


class Halt(Extern):
    reads = writes = ("x",)

    def __call__(self, tensors, context):
        return {"x": tensors["x"]}


@pytest.mark.parametrize(
    ("before", "error", "message"),
    [
        ((Repeat(1, (STEP,)), Halt()), NotImplementedError, "iteration zero"),
        ((Copy((("count", "rate"),)),), ValueError, "must be an input"),
        ((If("rate", 0, (STEP,), ("x", "y")),), ValueError, "both"),
    ],
)
def test_what_a_routine_cannot_express_is_refused(before, error, message):
    body = START, *before, If("count", 5, (STEP,), ("x", "y")), FINISH
    with pytest.raises(error, match=message):
        Executor("torch").run(Program(body, ("u",), 1, True), inputs(0), (1.0,))


LAYERS = [
    ("ROF", {}, 12),
    ("ROF", {}, 70),
    ("ROF", {"solver": "fista", "tol": 1e-4, "iterations": 40}, 12),
    ("ROF", {"solver": "admm", "couple_channels": True}, 12),
]


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    ("model", "options", "size", "captured"),
    [*((*each, x) for each in LAYERS for x in (False, True)), ("TGV", {}, 12, True)],
    ids=str,
)
def test_nor_those_of_a_layer(model, options, size, captured, monkeypatch):
    def derivatives():
        u = layer(f, lam=lam)
        with monkeypatch.context() as patched:
            patched.setattr("tvlayers._support.torch_private.is_capturing", lambda _: captured)
            first = torch.autograd.grad(u.sin().sum(), (f, lam), create_graph=True)
            return *first, *torch.autograd.grad(first[0].square().sum(), (f, lam))

    def noted(routine, *rest):
        marked.append(routine.counts)
        return skipping(routine, *rest)

    f, marked = rand(3, 2, size).requires_grad_(), []
    lam = torch.tensor([0.0003, 0.05, 0.5], dtype=f.dtype).view(3, 1, 1).requires_grad_()
    layer = getattr(tvlayers, model)(dims=1, backend="triton", **{"solver": "adaptive"} | options)
    monkeypatch.setattr(executor, "BLIND_LIMIT", 40)
    monkeypatch.setattr("tvlayers._solvers.choice.DEFAULT_LIMIT", 40)
    monkeypatch.setattr(executor, "runner", lambda backend: noted)
    monkeypatch.setattr("tvlayers._backends._require_triton", lambda device: None)
    monkeypatch.setattr("tvlayers._solvers.solver.gather_of", lambda backend, like: None)
    with warnings.catch_warnings(action="ignore", category=tvlayers.ConvergenceWarning):
        found = derivatives()
        assert any(marked)
        monkeypatch.setattr(Executor, "skips_planes", False)
        torch.testing.assert_close(found, derivatives())


def backward(count, masks, skips):
    numbers = Input(F, False, 1), Input(WEIGHT, True, 1)
    problem = replace(tvlayers.ROF()._model.plain_problem, inputs=numbers)
    method = method_for(PDHG(problem, None), Goal.DEFAULT, masks_updates=masks).generic
    return unrolled.backward(method, count, (F, WEIGHT), True, False, skips)


def routine_of(program):
    ((task,),) = partition_of(program, None).phases
    return task.work.lowered[0]


def sweeps(placed, count=math.inf):
    return sum(x.kind == "sweep" and x.beyond < count for x in placed.passes)


def test_a_plane_does_about_the_work_of_its_own_count_in_about_the_same_memory():
    routine, masked = (routine_of(backward(1024, True, skips)) for skips in (True, False))
    placed, unmarked = lower(routine, depth=1), lower(masked, depth=1)
    for count in (42, 160):
        alone = lower(routine_of(backward(count, False, False)), depth=1)
        assert sweeps(alone) <= sweeps(placed, count) <= 1.25 * sweeps(alone)
    assert sweeps(placed) <= 1.01 * sweeps(unmarked)
    # The early stops keep a state each, and the selections the cotangents.
    assert placed.slots <= 1.2 * unmarked.slots
    graphs = {x.graph for x in routine.calls} - {x.graph for x in masked.calls}
    assert len(graphs) == 2  # the selects of either direction
    assert {x.beyond for x in placed.passes if "port" in x.kind} == {ANY_COUNT}


def test_joined_calls_hand_their_mark_to_their_pass():
    def join(calls):
        return [
            Joined(None, [], [*x.results.values()], [], 0, x.beyond) if x.loop else x for x in calls
        ]

    routine = routine_of(checkpoint(MASKED, Stops("count", (4, 11))))
    passes = lower(routine, depth=1, join=join).passes
    assert {x.beyond for x in passes if x.kind == "repeat"} == {ANY_COUNT, 4, 11}


def test_the_longest_solve_nests_few_statements():
    program = backward(TOL_LIMIT, True, True)
    assert sum(isinstance(x, If) for x in nested(program.body)) < 2 * 40
    assert len(partition_of(program, 640).phases[0]) == 1


def test_planes_that_stop_together_need_no_mask(triton, monkeypatch):
    def noted(method, *rest):
        masks.append(method.masks_updates)
        return program_of(method, *rest)

    f, masks, program_of = rand(1, 1, 12).expand(2, 1, 12).requires_grad_(), [], unrolled.backward
    monkeypatch.setattr(unrolled, "backward", noted)
    with counting():
        tvlayers.ROF(dims=1, backend="triton")(f).sum().backward()
    assert masks == [False]


@pytest.mark.thorough
def test_the_triton_kernels_run_an_if(interpreter):
    def gradients(backend, stops):
        program = with_scalars_summed(vjp(checkpoint(MASKED, stops), WANTED))
        return gradients_in(Executor(backend).run(program, given, (1.0,)), given)

    given = {name: x[::5] for name, x in (inputs(0) | {Cotangent("u"): rand(12, 2, 9)}).items()}
    expected = gradients("torch", None)
    torch.testing.assert_close(gradients("triton", Stops("count", (4, 11))), expected)
