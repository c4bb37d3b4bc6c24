"""The table of each case."""

import math
from collections.abc import Callable, Iterator, Mapping
from statistics import fmean

from ..bench import Row
from ..race import ERRORS
from .text import duration, number, percent, power_of_ten, shape, table, times


def race(rows: list[Row]) -> str:
    return table(_RACE_HEADER, _race_lines(rows))


def beside_peers(races: Mapping[str, list[Row]]) -> str:
    lines = (
        ["" if index else case, *line]
        for case, rows in races.items()
        for index, line in enumerate(_race_lines(rows))
    )
    return table(["case", *_RACE_HEADER], lines)


_RACE_HEADER = [
    "solver",
    "iterations",
    *(f"time to {power_of_ten(e)}" for e in ERRORS),
    "over the first",
]


def _race_lines(rows: list[Row]) -> Iterator[list[str]]:
    """The count and the ratio are for the larger error. A direct method's one row serves all."""
    for solver in dict.fromkeys(row["solver"] for row in rows):
        own = [row for row in rows if row["solver"] == solver]
        found = [next((row for row in own if row["to"] <= error), {}) for error in ERRORS]
        spans = [duration(r["seconds"]) if "seconds" in r else r.get("missing", "") for r in found]
        if "seconds" not in found[0] or "seconds" not in rows[0]:
            yield [solver, "", *spans, ""]
        else:
            ratio = times(found[0]["seconds"] / rows[0]["seconds"])
            yield [solver, found[0]["iterations"] or "direct", *spans, ratio]


def training(rows: list[Row]) -> str:
    kinds = ("unrolled", "implicit", "deepinv")
    return table(
        ["model", "batch", *kinds],
        ([r["model"], shape(r["shape"]), *(duration(r[kind]) for kind in kinds)] for r in rows),
    )


def durations(columns: dict[str, str]) -> Callable[[list[Row]], str]:
    return lambda rows: table(
        ["model", *columns.values()],
        ([row["model"], *(duration(row[key]) for key in columns)] for row in rows),
    )


def ratios(rows: list[Row]) -> str:
    kinds = list(dict.fromkeys(row["vectors"] for row in rows))
    found = {(row["what"], row["vectors"]): times(row["ratio"]) for row in rows}
    names = dict.fromkeys(row["what"] for row in rows)
    return table(["what", *kinds], ([what, *(found[what, x] for x in kinds)] for what in names))


def gradient_cost(rows: list[Row]) -> str:
    kinds = ["unrolled", "implicit"]
    lines = ([r["what"], *(times(r[x]) if x in r else "" for x in kinds)] for r in rows)
    return table(["work", *kinds], lines)


def loss(rows: list[Row]) -> str:
    return table(
        ["norm", "shape", "tvlayers", "kornia", "ratio"],
        (
            [
                r["norm"],
                shape(r["shape"]),
                duration(r["ours"]),
                duration(r["kornia"]),
                times(r["kornia"] / r["ours"]),
            ]
            for r in rows
        ),
    )


def filters(rows: list[Row]) -> str:
    peers = {r["huber"]: r for r in rows if r["method"] == "plain torch"}

    def line(r: Row) -> list[object]:
        peer, penalty = peers[r["huber"]], f"Huber, {r['huber']:g}" if r["huber"] else "absolute"
        shares = [percent(r[x] / max(peer[x], 1e-9)) for x in ("seconds", "bytes")]
        figures = duration(r["seconds"]), f"{r['bytes'] / 2**20:.0f} MiB"
        return [penalty, r["method"], r["iterations"], *figures, *shares]

    header = ["penalty", "method", "iterations", "time", "memory"]
    return table([*header, "of the loop's time", "of its memory"], map(line, rows))


def operators(rows: list[Row]) -> str:
    times_of = {"iteration": "an iteration", "pair": "operator and adjoint", "step": "fused step"}
    return table(
        [
            "scan",
            *times_of.values(),
            "the default's relative error",
            "training: peak",
            "under autograd",
        ],
        (
            [r["scan"], *(duration(r[key]) for key in times_of), percent(r["relative error"])]
            + [f"{number(r[key] / 1e6)} MB" for key in ("memory", "autograd")]
            for r in rows
        ),
    )


def flow(rows: list[Row]) -> str:
    def line(name: str, size: str, part: list[Row]) -> list[str]:
        errors, spans = (
            [fmean(row[solver][what] for row in part) for solver in ("ours", "peer")]
            for what in ("error", "seconds")
        )
        return [name, size, *map(number, errors), *map(duration, spans), times(spans[1] / spans[0])]

    header = ["pair", "size", "error", "scikit-image's", "time", "scikit-image's", "over ours"]
    lines = [line(row["pair"], shape(row["shape"]), [row]) for row in rows]
    return table(header, [*lines, line("mean", "", rows)])


def first_call(rows: list[Row]) -> str:
    def what(row: Row) -> str:
        coupled = ", coupled" if row.get("couple_channels") else ""
        return f"{row['model']}{coupled}{', forward and backward' if row['gradient'] else ''}"

    return table(
        ["model", "input", "empty cache", "warm cache"],
        ([what(r), shape(r["shape"]), duration(r["empty"]), duration(r["warm"])] for r in rows),
    )


def inference_memory(rows: list[Row]) -> str:
    def line(r: Row) -> list[object]:
        count = r["iterations"] or "default"
        return [r["model"], shape(r["shape"]), count, times(r["times_input"])]

    return table(["model", "input", "iterations", "peak over the input's size"], map(line, rows))


def large_volume(rows: list[Row]) -> str:
    """The first row is that of a volume which is solved whole."""

    def per_voxel(row: Row) -> float:
        return row["seconds"] / math.prod(row["shape"])

    def line(r: Row) -> list[object]:
        cut = f"{r['chunks']}, with a halo of {r['halo']}" if r["chunks"] > 1 else "whole"
        cut += ", and a warning" * bool(r["warnings"])
        costs = [f"{r['peak'] / 2**20:,.0f}M", duration(r["seconds"]), duration(per_voxel(r))]
        ratio = times(per_voxel(r) / per_voxel(rows[0]))
        return [r["model"], shape(r["shape"]), r["memory"] or "", cut, *costs, ratio]

    header = ["model", "volume", "--memory", "chunks", "peak", "time", "per voxel", "over whole"]
    return table(header, map(line, rows))


def gradient_memory(rows: list[Row]) -> str:
    kinds = ("unrolled", "implicit", "deepinv")
    peaks: dict[tuple[str, int], dict[str, str]] = {}
    for row in rows:
        line = peaks.setdefault((row["model"], row["iterations"]), {})
        line[row["gradient"]] = times(row["times_input"])
    return table(
        ["model", "iterations", *kinds],
        ([*key, *(line.get(kind, "") for kind in kinds)] for key, line in peaks.items()),
    )


def gradient_accuracy(rows: list[Row]) -> str:
    def errors(found: Row) -> list[str]:
        return [percent(found["f"]), percent(found["weights"])]

    kinds, lines = ("unrolled", "implicit"), []
    for model in dict.fromkeys(row["model"] for row in rows):
        own = [row for row in rows if row["model"] == model]
        for row in own:
            cells = ([duration(row[kind]["seconds"]), *errors(row[kind])] for kind in kinds)
            lines.append([model, row["iterations"], *(cell for three in cells for cell in three)])
        lines.append([model, "converged", "", *errors(own[0]["reference"]), "", "", ""])
    header = [f"{kind}: {what}" for kind in kinds for what in ("time", "f", "weights")]
    return table(["model", "iterations", *header], lines)


def default_accuracy(rows: list[Row]) -> str:
    def cells(model: str) -> list[str]:
        own = [row for row in rows if row["model"] == model]
        (usual,) = (row for row in own if row["factor"] == 1)
        kinds = ("unrolled", "implicit")
        worst = [max(row["unrolled"]["relative error"] for row in own)]
        worst += [max(row[kind]["weights"] or 0 for row in own) for kind in kinds]
        return [model, *map(percent, [*worst, *(usual[kind]["f"] for kind in kinds)])]

    header = ["model", "largest relative error"]
    header += [f"{what}, {kind}" for what in ("weights", "f") for kind in ("unrolled", "implicit")]
    return table(header, map(cells, dict.fromkeys(row["model"] for row in rows)))


def default_peers(rows: list[Row]) -> str:
    lines = ([r["solver"], duration(r["seconds"]), percent(r["relative error"])] for r in rows)
    return table(["default call of", "time", "relative error"], lines)


def default_cost(rows: list[Row]) -> str:
    def line(r: Row) -> list[object]:
        against = [r["fewest"], times(r["ratio"])] if r["fewest"] else ["over 1536", ""]
        return [r["layer"], r["input"], duration(r["default"]), r["iterations"], *against]

    header = ["layer", "input", "time", "iterations", "fewest for 1%", "time over theirs"]
    return table(header, map(line, rows))


RACES = ("rof", "rof-strong", "rof-colour", "rof-volume", "tgv", "mri", "signals", "signals-strong")
TABLES: dict[str, Callable[[list[Row]], str]] = {
    **dict.fromkeys(RACES, race),
    "default-accuracy": default_accuracy,
    "default-peers": default_peers,
    "default-cost": default_cost,
    "training": training,
    "compile": durations({"fused": "fused", "compiled": "torch.compile", "eager": "eager torch"}),
    "loss": loss,
    "filters": filters,
    "operators": operators,
    "flow": flow,
    "ratios": ratios,
    "first-call": first_call,
    "inference-memory": inference_memory,
    "large-rof": large_volume,
    "large-tgv": large_volume,
    "gradient-cost": gradient_cost,
    "gradient-memory": gradient_memory,
    "gradient-accuracy": gradient_accuracy,
}
