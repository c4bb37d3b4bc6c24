"""Config files as editors on any system save them."""

import codecs
import os
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser

from training_examples.common.errors import InputError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_ENCODING_BY_MARK = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}


class ConfigParser(LightningArgumentParser):
    """Lightning's parser, which would otherwise decode files by the system's locale."""

    def parse_path(self, path: str | os.PathLike, *args: Any, **kwargs: Any) -> Namespace:
        return self.parse_string(read_config(Path(path)), str(path), *args, **kwargs)


def read_config(path: Path) -> str:
    """The text of a YAML file in UTF-8, or in the encoding that its byte-order mark declares."""
    raw = path.read_bytes()
    marked = (name for marks, name in _ENCODING_BY_MARK.items() if raw.startswith(marks))
    encoding = next(marked, "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: unknown encoding; save the file as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: unknown encoding; save the file as UTF-8")
    try:
        document = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cure = "; write Windows paths without double quotes" if "escape" in str(error) else ""
        if "\N{NO-BREAK SPACE}" in text:
            cure += "; replace the file's no-break spaces by plain ones"
        raise InputError(f"{path}, line {line}: not YAML: {error.problem}{cure}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not YAML: {str(error).splitlines()[0]}") from None
    if document is None:
        raise InputError(f"{path} has no settings")
    _refuse_repeated_keys(document, path)
    return text


def _refuse_repeated_keys(node: yaml.Node, path: Path) -> None:
    """PyYAML would keep the last of them and drop the others without a word."""
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _refuse_repeated_keys(item, path)
    elif isinstance(node, yaml.MappingNode):
        seen = set()
        for key, value in node.value:
            if str(key.value) in seen:
                raise InputError(f"{path}, line {key.start_mark.line + 1}: {key.value} is repeated")
            seen.add(str(key.value))
            _refuse_repeated_keys(value, path)
