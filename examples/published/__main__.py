"""Runs the papers' experiments, and updates results.json and the manual's page and pictures."""

import argparse
import json
from pathlib import Path

from tvlayers._cli.files.atomic import replacing

from .. import drawing
from ..pages import DOCS
from .experiments import EXPERIMENTS
from .tables import filled

RESULTS = Path(__file__).with_name("results.json")
PAGE = DOCS / "published.md"


def _write(path: Path, text: str) -> None:
    with replacing(path, overwrite=True) as stream:
        stream.write(text.encode())


def main() -> None:
    parser = argparse.ArgumentParser("python -m examples.published", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    results = json.loads(RESULTS.read_text(encoding="utf-8"))
    for name in parser.parse_args().only:
        results[name], figure = EXPERIMENTS[name]()
        print(name, *results[name], sep="\n  ", flush=True)
        drawing.save(figure, DOCS / "images" / f"published-{name}.webp")
        _write(RESULTS, json.dumps(results, indent=1) + "\n")
        _write(PAGE, filled(PAGE.read_text(encoding="utf-8"), results))


if __name__ == "__main__":
    main()
