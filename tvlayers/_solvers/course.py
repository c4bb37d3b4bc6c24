"""The course of a solve through its iterations and checks, which its gradient follows too."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from .._ir.expr import Graph
from .monitor import STOPPED, Goal
from .steppers.stepper import Stepper, Values


class Block(NamedTuple):
    """Some iterations with the same control."""

    length: int
    checked: bool = False  # whether the monitor checks them, or else the next block is their rest
    certified: bool = False  # whether that check finds the duality gap too


class Stretch(NamedTuple):
    """The blocks that run without a return to Python, and what they are to give back."""

    blocks: tuple[Block, ...]
    resumes: bool = False  # whether it goes on from an earlier stretch
    finishes: bool = False  # whether it returns the unknowns
    keeps_state: bool = False  # whether a plane that stops returns its state
    is_last: bool = True  # or else it returns all that the next one needs


class Course:
    """A state, with the control and the snapshot of its monitor, if it has one."""

    def __init__(self, stepper: Stepper, resumes: bool) -> None:
        method, monitor = stepper.method, stepper.method.monitor
        self.stepper, self.state = stepper, stepper.start(resumes or method.warm)
        self.control: Values = {}
        self.snapshot: Values = {}
        if monitor is None:
            return
        keys = list(monitor.snapshot.outputs)
        if resumes:
            self.control, self.snapshot = stepper.call(monitor.resume, {}), stepper.read(keys)
            return
        found = through(stepper, monitor.start, {})
        self.control = {key: found[key] for key in monitor.keys}
        if method.warm or method.guessed:
            self.snapshot = stepper.call(monitor.snapshot, self.state | self.control)
        else:
            self.snapshot = stepper.zeros(keys)

    def step(self, k: int) -> None:
        self.state = self.stepper.call(self.stepper.method.step, self.state | self.control, k)

    def check(self, k: int, certified: bool = False) -> Any:
        """End a block before iteration k, and return the flag of the planes that have stopped."""
        monitor = self.stepper.method.monitor
        assert monitor is not None
        graphs = monitor.certified_check if certified else monitor.check
        found = through(self.stepper, graphs, self.state | self.control | self.snapshot, k)
        self.control = {key: found[key] for key in self.control}
        self.snapshot = {key: found[key] for key in self.snapshot}
        return found[STOPPED]

    def results(self, stretch: Stretch, k: int) -> Values:
        method, given = self.stepper.method, self.state | self.control
        unknowns = self.stepper.call(method.finish, given, k) if stretch.finishes else {}
        return unknowns | (given if stretch.keeps_state else self.control)


def through(stepper: Stepper, graphs: Iterable[Graph], values: Values, k: int = 0) -> Values:
    """Call some graphs in turn, each with all that came before it."""
    for graph in graphs:
        values = values | stepper.call(graph, values, k)
    return values


def advance(stepper: Stepper, stretch: Stretch) -> Any:
    """Run a stretch. Unless the method `masks_updates`, planes leave it where they stop."""
    course, k = Course(stepper, stretch.resumes), 0
    leaves = stepper.method.goal in (Goal.DEFAULT, Goal.TOL) and not stepper.method.masks_updates
    for index, (length, checked, certified) in enumerate(stretch.blocks, start=1):
        for _ in range(length):
            course.step(k)
            k += 1
        if not checked:
            continue
        stopped = course.check(k, certified)
        if leaves and not (stretch.is_last and index == len(stretch.blocks)):
            stepper.leave_if(stopped, course.results(stretch, k))
    if stretch.is_last:
        return stepper.results(course.results(stretch, k))
    return stepper.results(course.state | course.control | course.snapshot)
