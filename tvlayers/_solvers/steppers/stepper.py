"""What a solve and its gradients may ask of a stepper."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from ..._ir.expr import Graph, Name
from ..method import Method

Values = dict[Any, Any]  # by name; a value is a tensor, or stands for one in a routine


class Stepper(ABC):
    """Runs the graphs of a method, forward and backward.

    A procedure is a function of a stepper that makes some calls and returns `results`. Whatever a
    graph reads and the call does not give comes from the tensors of the solve, by name.
    """

    def __init__(self, method: Method) -> None:
        self.method = method

    @abstractmethod
    def read(self, names: Iterable[Name]) -> Values:
        """Return some of the solve's tensors."""

    @abstractmethod
    def zeros(self, names: Iterable[Name]) -> Values: ...

    @abstractmethod
    def call(self, graph: Graph, given: Values, k: int = 0) -> Values:
        """Return the outputs of a graph at iteration k."""

    @abstractmethod
    def record(self, state: Values, k: int, wanted: tuple[Name, ...]) -> tuple[Values, Values]:
        """Take a step, and return the next state and all that `pull_back` needs of this one."""

    @abstractmethod
    def pull_back(
        self, graph: Graph, saved: Values, cotangents: Values, totals: Values, k: int = 0
    ) -> tuple[Values, Values]:
        """Pull the cotangents of a graph's outputs back, at a state or at what `record` saved.

        Returns the state's cotangent, and `totals` plus the cotangents of the inputs named in it.
        """

    def leave_if(self, flag: Any, outputs: Values) -> None:
        """Let the planes whose flag is set end the procedure here, with these results."""
        raise NotImplementedError("with this stepper, a method must mask its updates")

    @abstractmethod
    def results(self, outputs: Values, sums: Values | None = None) -> Any:
        """End a procedure with some fields, and with the sums of others over each plane."""

    def start(self, resume: bool) -> Values:
        """Return the first state: an earlier one, a coarser grid's guess, or zero."""
        method = self.method
        if resume:
            return self.read(method.state_keys)
        return self.call(method.enter, {}) if method.guessed else self.zeros(method.state_keys)
