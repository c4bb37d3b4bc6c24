"""Times tvlayers beside its peers, and makes the tables of the docs from the results."""

import argparse
import datetime
import shutil
import sys
import tempfile
import time
import traceback
from collections.abc import Sequence
from pathlib import Path

import platformdirs
import torch

from . import report, store
from .bench import Bench, threads
from .cases import CASES

ROOT = Path(__file__).parents[1]
THREADS = 2


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parse(argv)
    quick, device = arguments.quick, arguments.device
    root = arguments.out or (Path(tempfile.mkdtemp(prefix="tvlayers-")) if quick else ROOT)
    results = root / "benchmarks" / "results" / ("cuda" if device == "cuda" else "")
    if arguments.command == "report":
        return _report(root, results)

    cache = root / "references" if quick else platformdirs.user_cache_path("tvlayers-benchmarks")
    counts = (root if quick else ROOT) / "benchmarks" / "counts"
    bench = Bench(counts, cache, device, quick, arguments.search_again, arguments.flow_dir)
    names = arguments.only or [n for n, c in CASES.items() if device == "cpu" or not c.cpu_only]
    failed = []
    for name in names:
        try:
            with threads(arguments.threads):
                if arguments.command == "run":
                    _run(name, bench, results)
                elif prepare := CASES[name].prepare:
                    print(f"Preparing {name}", flush=True)
                    prepare(bench)
        except Exception:  # one case must not cost the others their turn
            traceback.print_exc()
            failed.append(name)
    if failed:
        print(f"These cases failed, and wrote no result: {' '.join(failed)}", file=sys.stderr)
        return 1
    return _report(root, results) if quick and arguments.command == "run" else 0


def _run(name: str, bench: Bench, results: Path) -> None:
    print(f"## {name}\n", flush=True)
    start = time.perf_counter()
    rows = list(CASES[name].run(bench))
    result = {
        "date": datetime.date.today().isoformat(),
        "machine": store.machine(bench.device),
        "rows": rows,
    }
    path = results / f"{name}.json"
    store.write_json(path, result)
    print(report.TABLES[name](rows))
    print(f"\nWrote {path} after {time.perf_counter() - start:.0f} s\n", flush=True)


def _report(root: Path, results: Path) -> int:
    docs = root / "docs"
    try:
        docs.mkdir(parents=True, exist_ok=True)
        for page in report.PAGES:
            if not (docs / page).exists():
                shutil.copy(ROOT / "docs" / page, docs)
        report.update(results, docs)
    except (OSError, ValueError) as error:
        print(error, file=sys.stderr)
        return 1
    print(f"Updated {', '.join(report.PAGES)} in {docs}")
    return 0


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add(
        "command",
        nargs="?",
        choices=("run", "prepare", "report"),
        default="run",
        help="run (the default) measures; prepare only finds the references and the peers' counts, "
        "which needs no quiet machine; report writes the results into the docs",
    )
    add("--only", nargs="+", choices=CASES, metavar="CASE", help=f"some of: {', '.join(CASES)}")
    add("--device", choices=("cpu", "cuda"), default="cpu", help="NumPy peers stay on the CPU")
    add("--threads", type=int, help=f"for us and the peers alike (default: {THREADS})")
    add("--search-again", action="store_true", help="find the peers' counts and settings anew")
    add("--flow-dir", type=Path, help="for flow: subfolders with two frames and a .flo file each")
    add("--quick", action="store_true", help="check the harness on tiny inputs, in a temp folder")
    add("--out", type=Path, help="a folder for results and docs, in place of the checkout")
    arguments = parser.parse_args(argv)

    if arguments.command == "report":
        for name in ("only", "threads", "search_again", "flow_dir", "quick"):
            if getattr(arguments, name) not in (None, False):
                parser.error(f"--{name.replace('_', '-')} does not apply to report")
    elif arguments.device == "cuda":
        if refused := [name for name in arguments.only or () if CASES[name].cpu_only]:
            parser.error(f"the case {refused[0]} runs only with --device cpu")
        if not torch.cuda.is_available():
            parser.error("--device cuda needs a GPU, and torch finds none")
    if arguments.flow_dir and (
        arguments.device != "cpu" or "flow" not in (arguments.only or CASES)
    ):
        parser.error("--flow-dir applies only to the case flow")
    if arguments.quick and arguments.out and arguments.out.resolve() == ROOT.resolve():
        parser.error("--quick measures nothing real, so --out must not be the checkout")
    if arguments.threads is None:
        arguments.threads = THREADS
    elif arguments.threads < 1:
        parser.error(f"--threads must be at least 1, got {arguments.threads}")
    return arguments
