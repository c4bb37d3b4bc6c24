"""Fills the marked blocks of the docs from the results."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .. import store
from . import text
from .tables import RACES, TABLES, beside_peers

PAGES = ("speed.md", "measured-accuracy.md", "large-volumes.md")
# These cases print and store their tables, but no page shows them.
UNLISTED = (
    "rof-colour",
    "signals-strong",
    "compile",
    "ratios",
    "flow",
    "first-call",
    "gradient-accuracy",
)
PLOT = "images/speed-error-against-time.png"
WEIGHT_PLOT = "images/error-against-weight.png"
_BLOCK = re.compile(
    r"(<!-- benchmark: ([\w-]+) -->\n)(?:(?!<!-- benchmark:).)*?(<!-- end -->)", re.S
)
Results = Mapping[str, Any]


def update(results_folder: Path, docs: Path) -> None:
    # Only now, as `make test-gpu` writes its table without matplotlib.
    from .plot import error_against_time, error_against_weight

    paths = {case: results_folder / f"{case}.json" for case in TABLES}
    results = {case: store.read_json(path) for case, path in paths.items() if path.exists()}
    blocks = {case: _measured(case, results) for case in TABLES} | {
        "peers": _peers(results),
        "plot": f"![Error against time]({PLOT})" if "rof" in results else _not_run("rof"),
        "machines": _machines(results),
    }
    pages = {docs / page: _filled(docs / page, blocks) for page in PAGES}
    if "rof" in results:
        store.write(docs / PLOT, error_against_time(results["rof"]["rows"]))
    if "default-accuracy" in results:
        store.write(docs / WEIGHT_PLOT, error_against_weight(results["default-accuracy"]["rows"]))
    for path, page in pages.items():
        store.write(path, page.encode())


def _filled(path: Path, blocks: Mapping[str, str]) -> str:
    def fill(found: re.Match[str]) -> str:
        if found[2] not in blocks:
            raise ValueError(f"{path} marks a block {found[2]!r}, which no case makes")
        return f"{found[1]}\n{blocks[found[2]]}\n\n{found[3]}"

    page, count = _BLOCK.subn(fill, path.read_text(encoding="utf-8"))
    if count != page.count("<!-- benchmark:"):
        raise ValueError(f"{path} has a benchmark block without its <!-- end -->")
    return page


def _not_run(*cases: str) -> str:
    return f"No results yet: run `python -m benchmarks --only {' '.join(cases)}`."


def _measured(case: str, results: Results) -> str:
    return TABLES[case](results[case]["rows"]) if case in results else _not_run(case)


def _peers(results: Results) -> str:
    races = [case for case in RACES if case not in UNLISTED]
    parts = [beside_peers({case: results[case]["rows"] for case in races if case in results})]
    if missing := [case for case in races if case not in results]:
        parts.append(_not_run(*missing))
    return "\n\n".join(parts)


def _machines(results: Results) -> str:
    cases: dict[str, list[str]] = {}
    for case, result in results.items():
        machine = result["machine"]
        gpu = f"{machine['gpu']}, with " if machine["gpu"] else ""
        versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
        described = (
            f"{gpu}{machine['threads']} threads on {machine['cores']} cores of "
            f"{machine['processor']} ({machine['vectors']}); {versions}"
        )
        cases.setdefault(text.plain(described), []).append(case)
    if len(cases) == 1:
        return f"Measured with {next(iter(cases))}."
    lines = [f"- {', '.join(names)}: {described}." for described, names in cases.items()]
    return "\n".join(lines) or "No results yet."
