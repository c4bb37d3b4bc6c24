"""What every algorithm has: a state, and a step from one state to the next."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from ..._ir.expr import Expr, Fields
from ..._problem.grid.spectra import from_spectrum, to_spectrum
from ..._problem.problem import Problem
from ..state import State, Step
from ..steps.frozen.schedules import Schedule


@dataclass(frozen=True)
class Algorithm(ABC):
    """An algorithm for one problem. Its state starts at zero."""

    problem: Problem
    schedule: Schedule | None  # of its steps, or None if they adapt

    name: ClassVar[str]
    spectral: ClassVar[bool] = False  # whether its state holds the spectra of the unknowns

    @abstractmethod
    def state(self) -> State:
        """Return the symbols of its variables."""

    @abstractmethod
    def step(self, state: State, k: Expr) -> Step:
        """Write down the iteration k."""

    def to_pixels(self, x: Fields) -> Fields:
        """Take an unknown from the basis in which the state holds it."""
        return from_spectrum(self.problem.grid, x) if self.spectral else x

    def from_pixels(self, x: Fields) -> Fields:
        return to_spectrum(self.problem.grid, x) if self.spectral else x
