"""The problem: minimise data(u) + Σₖ weightₖ ‖Kₖx‖ over x, which is u and any further unknowns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from .._ir.derivative import Cotangent, Tangent
from .._ir.expr import Expr, Fields, FieldsLike, Name
from .convolution import Convolution
from .fields import Input, symbols
from .functionals.box import Box
from .functionals.data_term import DataTerm
from .functionals.norms import Norm
from .functionals.squared import Sobolev, Squared
from .grid import stencils
from .grid.terms import (
    IMAGE,
    Grid,
    Term,
    Unknown,
    is_gradient,
    parts_of,
    starts_with_difference,
    takes_image,
    takes_transform,
    unknowns_of,
)
from .keys import (
    DIRECTION,
    EIGENVALUES,
    INVERSE_NORM,
    ROW_BOUND,
    START,
    TERM_BOUND,
    TERM_INVERSE_NORM,
    WEIGHT,
    F,
    Key,
    Unit,
)
from .mixing import COEFFICIENTS, Mixing
from .observation import Observation
from .spaces import Applied, Parameter, Space, SymbolicMap


@dataclass(frozen=True)
class Problem:
    """The structure of a problem, without its numbers. Graphs need its `inputs` too."""

    grid: Grid
    terms: tuple[Term, ...]
    norm: Norm
    data: DataTerm
    bounds: Box | None = None
    observation: Observation = Observation.IDENTITY
    directed: bool = False  # whether the gradient terms see q - ξ⟨ξ, q⟩ in place of q
    complex: bool = False  # whether u is
    complex_sites: bool = False  # whether a transform of u is
    potential: bool = False  # whether only the gradient of u matters, and so only its error
    inputs: tuple[Input, ...] = ()
    parameters: tuple[Parameter, ...] = ()  # the names of the tensors of users' linear maps

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        # Cached, as every call uses its problem as a dictionary key.
        return hash(tuple(getattr(self, each.name) for each in fields(self)))

    # Its structure.

    @cached_property
    def unknowns(self) -> list[Unknown]:
        """The fields that are solved for, with the image first."""
        return unknowns_of(self.terms)

    @cached_property
    def on_image(self) -> list[bool]:
        """Whether each term takes the image, or else auxiliary unknowns alone."""
        return [takes_image(term) for term in self.terms]

    @cached_property
    def has_auxiliary_image(self) -> bool:
        """Whether the one auxiliary unknown is another image, as InfConv's smooth part is."""
        return [unknown.order for unknown in self.unknowns] == [0, 0]

    @cached_property
    def observes_pixels(self) -> bool:
        """Whether the residual is u - f."""
        return self.observation is Observation.IDENTITY

    @cached_property
    def denoises(self) -> bool:
        """Whether the data term compares every pixel of u with the same pixel of f."""
        return self.observes_pixels and not self.data.masked

    @cached_property
    def has_blur(self) -> bool:
        return self.observation in (Observation.CIRCULAR_BLUR, Observation.MIRRORED_BLUR)

    @cached_property
    def mixes_channels(self) -> bool:
        return self.observation is Observation.COEFFICIENTS

    @cached_property
    def has_operator(self) -> bool:
        return self.observation is Observation.OPERATOR

    @cached_property
    def has_transform(self) -> bool:
        """Whether K is the user's. Then it is that of the only term."""
        return takes_transform(self.terms[0])

    @cached_property
    def calls_python(self) -> bool:
        """Whether a user's linear map takes part. That gets whole batches, and mixes channels."""
        return self.has_operator or self.has_transform

    @cached_property
    def indirect(self) -> bool:
        """Whether f lies in another space than u."""
        return self.has_operator or self.mixes_channels

    @cached_property
    def can_coarsen(self) -> bool:
        """Whether it can be stated on a coarser grid."""
        return not (self.indirect or self.has_transform)

    @cached_property
    def ties_channels(self) -> bool:
        """Whether the norm, coefficients or a transform make one problem of a sample's channels."""
        return self.norm.couples_channels or self.mixes_channels or self.has_transform

    @cached_property
    def splits_channels(self) -> bool:
        """Whether the channels are fields of one plane, so that an expression can read them all."""
        return self.mixes_channels or (
            self.norm.couples_channels and not self.norm.reduces_channels
        )

    def space_of(self, name: Name) -> Space:
        """Return the grid of a variable. For a key it follows from the unit."""
        if isinstance(name, Cotangent | Tangent):
            return self.space_of(name.of)
        if isinstance(name, Applied):
            return name.target
        unit = name.unit if isinstance(name, Key) else None
        if self.has_operator and unit in (Unit.DATA, Unit.MASK, Unit.DATA_DUAL):
            return Space.MEASUREMENTS
        on_sites = self.has_transform and unit in (Unit.WEIGHT, Unit.SLOPE)
        return Space.SITES if on_sites else Space.IMAGE

    def field_count(self, space: Space) -> int:
        """Return how many real fields make one variable of a space."""
        if space is Space.SITES:
            return 1 + self.complex_sites
        return len(self.origin if space is Space.IMAGE else self.f)

    @cached_property
    def quadratic(self) -> bool:
        return isinstance(self.data, Squared)

    @cached_property
    def sobolev(self) -> bool:
        return isinstance(self.data, Sobolev)

    @cached_property
    def least_squares(self) -> bool:
        """Whether the data term is the plain sum of squares."""
        return self.data == Squared()

    @cached_property
    def is_rof(self) -> bool:
        """Whether the regulariser is ‖Du‖ alone."""
        rows = [term.rows for term in self.terms]
        return rows == [tuple(self.grid.gradient(self.grid.u))] and not self.directed

    @cached_property
    def ignores_constants(self) -> bool:
        """Whether Kx stays the same if a constant is added to the image."""
        chains = (chain for term in self.terms for chain, j, _ in parts_of(term) if j == IMAGE)
        return all(map(starts_with_difference, chains))

    @cached_property
    def steered(self) -> list[bool]:
        """Whether each term follows the direction."""
        return [self.directed and is_gradient(term, self.grid) for term in self.terms]

    def norm_bounds(self, term: Term) -> np.ndarray:
        """Bound the norm of each block of a term's K: a row per row, and a column per unknown."""
        bounds = [[0.0] * len(self.unknowns) for _ in term.rows]  # these may become formulas
        for index, row in enumerate(term.rows):
            for links, unknown, size in row.parts:
                norm = stencils.norm_bound(self.grid, links)
                bounds[index][self.unknowns.index(unknown)] += abs(size) * norm
        return np.array(bounds)

    # Its numbers, as symbols.

    @cached_property
    def keys(self) -> list[Key]:
        """The keys of all its fields, in the order of `inputs`."""
        return [each for key, _, count in self.inputs for each in key.channels(count)]

    @cached_property
    def uniform_keys(self) -> list[Key]:
        """The keys of the fields that have one value per plane."""
        return [each for key, flat, count in self.inputs if flat for each in key.channels(count)]

    @cached_property
    def symbols(self) -> dict[Key, Fields]:
        return {key: symbols(key, count, uniform) for key, uniform, count in self.inputs}

    def all_of(self, family: Key) -> list[Fields]:
        """Return the symbols of a number that each term or axis has for itself."""
        return [x for key, x in self.symbols.items() if key.family == family]

    def scalar_or_one(self, key: Key) -> Expr | float:
        """Return the symbol of a number that all channels share, or 1 if the problem has none."""
        return self.symbols[key][0] if key in self.symbols else 1.0

    @property
    def f(self) -> Fields:
        return self.symbols[F]

    @cached_property
    def origin_key(self) -> Key:
        return START if self.indirect else F

    @property
    def origin(self) -> Fields:
        """The image from which a solve starts. A state holds u - origin, which starts at zero."""
        return self.symbols[self.origin_key]

    @cached_property
    def weights(self) -> list[Fields]:
        return self.all_of(WEIGHT)

    @cached_property
    def eigenvalues(self) -> list[Fields]:
        return self.all_of(EIGENVALUES)

    @cached_property
    def norms(self) -> list[Norm]:
        """The `norm` with the symbols of each term."""
        return [self.norm.with_symbols(self.symbols, place) for place in range(len(self.terms))]

    @cached_property
    def loss(self) -> DataTerm:
        """The `data` term with its symbols."""
        return self.data.with_symbols(self.symbols)

    @cached_property
    def box(self) -> Box | None:
        """The `bounds` with their symbols."""
        return self.bounds and self.bounds.with_symbols(self.symbols)

    @cached_property
    def blur(self) -> Convolution | None:
        return Convolution.of(self.symbols) if self.has_blur else None

    @cached_property
    def mixing(self) -> Mixing | None:
        if not self.mixes_channels:
            return None
        return Mixing(self.symbols[COEFFICIENTS].reshape(len(self.f), -1))

    @cached_property
    def row_bound(self) -> Fields | float:
        return self.symbols.get(ROW_BOUND, 1.0)

    @cached_property
    def term_bound(self) -> Fields | float:
        return self.symbols.get(TERM_BOUND, 1.0)

    # Its linear operators.

    def residual(self, u: Fields) -> Fields:
        """Return Au - f."""
        if self.has_operator:
            return self._by_python(Space.MEASUREMENTS, u) - self.f
        linear = self.blur or self.mixing
        return (linear(u) if linear else u) - self.f

    def backprojection(self, y: Fields) -> Fields:
        """Return Aᵀy for the data term's dual y."""
        if self.has_operator:
            return self._by_python(Space.MEASUREMENTS, y, adjoint=True)
        linear = self.blur or self.mixing
        return linear.adjoint(y) if linear else y

    def apply(self, x: Mapping[Unknown, Fields]) -> list[Fields]:
        """Return Kₖx for each term, of shape (rows, channels)."""
        return self.steer(self.differences(x))

    def adjoint(self, duals: Sequence[Fields]) -> dict[Unknown, Fields]:
        """Return Σₖ Kₖᵀpₖ."""
        flat = np.concatenate(self.steer(duals))
        if self.has_transform:
            return {IMAGE: self._by_python(Space.SITES, flat[0], adjoint=True)}
        rows = [row for term in self.terms for row in term.rows]
        return {j: stencils.adjoint(self.grid, rows, flat, j) for j in self.unknowns}

    def _by_python(self, target: Space, x: Fields, adjoint: bool = False) -> Fields:
        """Apply the user's map into a space, scaled to a norm of one, or its adjoint."""
        linear = SymbolicMap(target, self.field_count(Space.IMAGE), self.field_count(target))
        factor = self.symbols[TERM_INVERSE_NORM if target is Space.SITES else INVERSE_NORM]
        return factor * linear(x, adjoint)

    def differences(self, x: Mapping[Unknown, Fields]) -> list[Fields]:
        if self.has_transform:
            return [self._by_python(Space.SITES, x[IMAGE])[None]]
        return [
            np.stack([stencils.apply(self.grid, row, x) for row in term.rows])
            for term in self.terms
        ]

    def steer(self, vectors: Sequence[Fields], share: FieldsLike = -1.0) -> list[Fields]:
        """Map q to q + share ξ⟨ξ, q⟩ in the terms that follow ξ. The map is self-adjoint."""
        if not self.directed:
            return list(vectors)
        xi = np.stack(self.all_of(DIRECTION))
        return [
            q + xi * (share * (xi * q).sum(axis=0)) if steered else q
            for q, steered in zip(vectors, self.steered, strict=True)
        ]
