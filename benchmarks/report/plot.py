"""The benchmark's plots."""

import io

from matplotlib.figure import Figure

from ..bench import Row
from ..contenders import OURS


def error_against_time(rows: list[Row]) -> bytes:
    """Dots are timed runs. A line scales the longest of them by the count of iterations."""
    figure = Figure(figsize=(8.5, 4), layout="constrained")
    axes = figure.subplots()
    timed = [row for row in rows if "seconds" in row]
    for solver in dict.fromkeys(row["solver"] for row in timed):
        own = [row for row in timed if row["solver"] == solver]
        longest = own[-1]
        pace = longest["seconds"] / longest["iterations"]
        (line,) = axes.loglog(
            [pace * count for count in longest["curve"]["iterations"]],
            longest["curve"]["errors"],
            label=solver,
            linewidth=2.5 if solver == OURS else 1.2,
        )
        dots = [row["seconds"] for row in own], [row["error"] for row in own]
        axes.plot(*dots, "o", color=line.get_color(), markersize=4)
    axes.set(xlabel="time in seconds", ylabel="relative error", ylim=(7e-5, 1e-1))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    return _png(figure)


def error_against_weight(rows: list[Row]) -> bytes:
    figure = Figure(figsize=(8.5, 4), layout="constrained")
    axes = figure.subplots()
    for model in dict.fromkeys(row["model"] for row in rows):
        own = [row for row in rows if row["model"] == model]
        factors = [row["factor"] for row in own]
        (line,) = axes.loglog(
            factors, [r["unrolled"]["relative error"] for r in own], "o-", label=model, ms=4
        )
        axes.plot(factors, [row["estimate"] for row in own], ":", color=line.get_color())
    axes.plot([], [], ":", color="grey", label="estimate")
    axes.axhline(0.01, color="black", linewidth=0.8)
    axes.set(xlabel="weights over the default ones", ylabel="relative error", ylim=(1e-5, 1))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    return _png(figure)


def _png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100, metadata={"Software": None})
    return picture.getvalue()
