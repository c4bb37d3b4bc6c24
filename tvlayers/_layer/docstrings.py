"""Completes the docstrings of the models, so that `help` shows all that one of them takes.

Each option is described once, in `Options`, and each argument of a call in `Layer.forward`.
"""

import inspect
import re
import textwrap
from collections.abc import Collection
from typing import Any

from .layer import Layer
from .options import LayerKeywords, Options

WIDTH = 96


def complete_layer(kind: type[Layer]) -> None:
    """List the options and the arguments of the call, less those that the model refuses.

    An option that it describes itself is left out too.
    """
    options = _entries(LayerKeywords, "Attributes") | _options()
    sections = _section(
        "Options", options, [*kind._refused, *_entries(kind, "Options that differ")]
    )
    sections += _section("Arguments of the call", _entries(Layer.forward, "Args"), kind._refused)
    _insert(kind, sections)


def complete_function(function: Any, kind: type[Layer], keywords: type) -> None:
    """List the same for the function of a model, and the `keywords` that it alone has."""
    call = _entries(Layer.forward, "Args")
    arguments = {"f": call.pop("f", "")} | _entries(kind, "Args")
    sections = _section("Args", arguments, ["**options"])
    options = _entries(keywords, "Attributes") | call | _options()
    if "bounds" in call:  # a function has no layer whose bounds these could replace
        options["bounds"] = options["bounds"].replace(", in place of the layer's", "")
        del options["bounds=None"]
    sections += _section("Options", options, [*kind._refused, "**weights"])
    _insert(function, sections)


def _options() -> dict[str, str]:
    described = _entries(Options, "Attributes")
    return {f"{name}={getattr(Options, name)!r}": text for name, text in described.items()}


def _entries(owner: Any, title: str) -> dict[str, str]:
    """Read a section of a docstring. Under `python -OO` there is none."""
    body = re.search(rf"^{title}:\n((?: .*\n?)+)", inspect.cleandoc(owner.__doc__ or ""), re.M)
    found = re.findall(r"^    (\S+): (.*(?:\n {5}.*)*)", body[1] if body else "", re.M)
    return {name: " ".join(text.split()) for name, text in found}


def _section(title: str, entries: dict[str, str], without: Collection[str]) -> str:
    lines = [
        textwrap.fill(f"{name}: {text}", WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, text in entries.items()
        if name.partition("=")[0] not in without
    ]
    return "\n".join([f"\n\n{title}:", *lines])


def _insert(owner: Any, sections: str) -> None:
    if owner.__doc__:
        head, example, rest = inspect.cleandoc(owner.__doc__).partition("\n\nExample:")
        owner.__doc__ = head + sections + example + rest
