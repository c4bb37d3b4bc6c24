"""Fills the tables of the manual's page from the stored results."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

Rows = Sequence[Mapping[str, Any]]


def filled(page: str, results: Mapping[str, Rows]) -> str:
    """The page, with the table under each `<!-- table: NAME -->` made anew."""
    return re.sub(
        r"(<!-- table: (\w+) -->\n)\n(?:\|.*\n)*",
        lambda match: f"{match[1]}\n{_table(results[match[2]])}",
        page,
    )


def _table(rows: Rows) -> str:
    columns = max((list(row) for row in rows), key=len)
    lines = [columns, ["---"] * len(columns)]
    lines += [[_cell(row.get(column, "")) for column in columns] for row in rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"`{name}` {number:g}" for name, number in value.items())
    return f"{value:.4g}" if isinstance(value, float) else str(value)
