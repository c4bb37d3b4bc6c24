"""Hooks for MkDocs, which bring the notebooks and the changelog into the site.

The pages link to those files where they lie in the repository, so that the links work there too.
"""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent


def on_files(files: Files, config: MkDocsConfig) -> Files:
    changelog = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8").replace("](docs/", "](")
    contents: dict[str, str | bytes] = {"changelog.md": changelog}
    exporter = MarkdownExporter()
    for notebook in sorted(ROOT.glob("notebooks/*.ipynb")):
        text, resources = exporter.from_filename(str(notebook), {"unique_key": notebook.stem})
        contents[f"notebooks/{notebook.stem}.md"] = text
        contents |= {f"notebooks/{name}": x for name, x in resources["outputs"].items()}
    for path, content in contents.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"\.\./(notebooks/[\w-]+)\.ipynb", r"\1.md", markdown)
    return markdown.replace("../CHANGELOG.md", "changelog.md")
