"""Where the README, the manual and the notebooks lie, and the examples in their pages."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
DOCS, NOTEBOOKS = ROOT / "docs", ROOT / "notebooks"


def code_blocks(page: Path) -> list[str]:
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def pictures(page: Path) -> list[Path]:
    """Return the files that stand for what the page's examples draw, in their order."""
    found = re.findall(r"^```\n\n!\[.*\]\((.*)\)$", page.read_text(encoding="utf-8"), re.M)
    return [(page.parent / name).resolve() for name in found]
