"""Reads the examples in the README and the manual."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def code_blocks(page: Path) -> list[str]:
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def pictures(page: Path) -> list[Path]:
    """Return the files that stand for what the page's examples draw, in their order."""
    found = re.findall(r"^```\n\n!\[.*\]\((.*)\)$", page.read_text(encoding="utf-8"), re.M)
    return [(page.parent / name).resolve() for name in found]
