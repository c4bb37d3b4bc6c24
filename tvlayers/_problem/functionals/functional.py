"""What data terms, norms and constraints have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

from ..._ir.expr import Fields
from ..keys import Key

# A functional's parameter: a `Key` before `with_symbols`, and fields or a number after it. `Any`
# admits the key, while formulas that read the parameter are checked against the other two.
KeyOrFields: TypeAlias = Fields | float | Any


@dataclass(frozen=True)
class Functional:
    """A convex function, written once in terms of symbolic fields.

    In a `Problem` each of its parameters holds a `Key`. `with_symbols` puts that key's symbols in
    its place, and then the methods give expressions.
    """

    def with_symbols(self, symbols: Mapping[Key, Fields], place: int = 0) -> Self:
        keys = {name: key for name, key in vars(self).items() if isinstance(key, Key)}
        found = {name: symbols.get(key.at(place), symbols[key]) for name, key in keys.items()}
        return replace(self, **found)
