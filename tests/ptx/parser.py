"""Reads the PTX of one kernel.

Every operand becomes the number of a register. Constants, labels and parameters get registers of
their own, which hold their values from the start.
"""

import re
from functools import lru_cache
from typing import NamedTuple

# machine.c fills the first registers in this order. The parameters follow them.
SPECIAL = ["%tid.x", "%laneid", "%warpid", "%ntid.x"]
SPECIAL += [f"%{name}.{axis}" for name in ("ctaid", "nctaid") for axis in "xyz"]
GARBAGE = 0x7FF5DEAD_7FC5BEEF  # a NaN in both precisions, and far out of bounds as an index
# These modifiers state a default, or only concern speed.
IGNORED = re.compile(r"\.(rn|uni|sync|aligned|m8n8|v[24]|x[124]|nc|c[ags]|L[12]::\w+)\b|::cta")
# Its two groups are the first line of a block, and the rest.
INLINE_ASSEMBLY = re.compile(r"(// begin inline asm\n[^\n]*)(.*?// end inline asm)", re.S)
NUMBER = re.compile(r"0[fd](?P<bits>[0-9A-F]+)|(?P<integer>-?(0x[0-9A-Fa-f]+|\d+))U?")


class UnsupportedError(Exception):
    """The PTX has an instruction or an operand that the runner does not know."""


class Statement(NamedTuple):
    text: str
    line: int  # in the kernel's Python source


class Instruction(NamedTuple):
    name: str  # as in instructions.h
    guard: int
    negated: bool
    operands: list[int]
    statement: Statement


class Kernel:
    """Holds the `instructions`, and in `registers` the values with which each thread starts."""

    def __init__(self, ptx):
        entry = re.search(r"\.entry (\w+)\((.*?)\).*?^\{(.*)^\}\s*$", _code(ptx), re.S | re.M)
        self.name, header, body = entry.groups()
        parameters = re.findall(r"\w+_param_\d+", header)
        self.registers = [0] * (len(SPECIAL) + len(parameters))
        self._numbers = {name: n for n, name in enumerate(SPECIAL + parameters)}
        declarations = " ".join(re.findall(r"\.reg\s+\.\w+([^;<]*)", body))
        self._declared = {"_", *re.findall(r"[%\w]+", declarations)}
        # The arrays that it declares in shared memory come first, and Triton's own follows.
        self._addresses, self.shared_bytes = {}, 0
        for name, size in re.findall(r"\.shared \.align 16 \.b8 (\w+)\[(\d+)\]", body):
            self._addresses[name] = self.shared_bytes
            self.shared_bytes += int(size)
        self._addresses["global_smem"] = self.shared_bytes
        statements, self._labels, self._tables = _split(body)
        self.instructions = [self._instruction(each) for each in statements]

    def _instruction(self, statement):
        negated, guard, opcode, rest = re.fullmatch(
            r"(?:@(!?)(\S+) )?(\S+) ?(.*)", statement.text
        ).groups()
        try:
            name, operands = _normalised(opcode, re.findall(r"\{.*?\}|\[.*?\]|[^, ]+", rest))
            numbers = [self._register(each) for each in operands]
        except UnsupportedError as error:
            raise UnsupportedError(f"{error} in `{statement.text}`") from None
        return Instruction(name, self._register(guard or "1"), bool(negated), numbers, statement)

    def _register(self, operand):
        if operand not in self._numbers:
            self._numbers[operand] = len(self.registers)
            self.registers += self._initial_values(operand)
        return self._numbers[operand]

    def _initial_values(self, operand):
        if operand.rstrip("0123456789") in self._declared or operand in self._declared:
            return [GARBAGE]
        if number := NUMBER.fullmatch(operand):
            return [
                int(number["bits"], 16) if number["bits"] else int(number["integer"], 0) % 2**64
            ]
        if operand in self._tables:
            return [len(self._tables[operand]), *(self._labels[x] for x in self._tables[operand])]
        if operand in self._labels:
            return [self._labels[operand]]
        if operand in self._addresses:
            return [self._addresses[operand]]
        raise UnsupportedError(f"unknown operand {operand}")


parse = lru_cache(maxsize=256)(Kernel)


def _code(ptx):
    """Return the PTX without comments and debugging sections."""
    code = ptx.partition("\t.section")[0]
    # Within inline assembly, LLVM adds the line of the assembly to the line of the source.
    code = INLINE_ASSEMBLY.sub(lambda x: x[1] + re.sub(r"\.loc\s.*", "", x[2]), code)
    return re.sub(r"//.*", "", code)


def _split(body):
    """Return the statements, the place of each label, and the labels in each branch table."""
    statements, labels, tables = [], {}, {}
    line, label = 0, None
    # Braces that are not within a statement only open and close scopes.
    for text in re.findall(r"\.loc\s.*|[$\w]+:(?!:)|[^\s{};][^;]*", body):
        text = " ".join(text.split())
        if text.startswith(".loc "):
            file, number = re.findall(r"\d+", text)[:2]
            line = int(number) if file == "1" and number != "0" else line  # the kernel's own file
        elif text.endswith(":"):
            label = text[:-1]
            labels[label] = len(statements)
        elif text.startswith(".branchtargets"):
            tables[label] = re.findall(r"[$\w]+", text)[1:]
        elif not text.startswith("."):
            statements.append(Statement(text, line))
    return statements, labels, tables


def _normalised(opcode, operands):
    """Return the name that instructions.h has for an opcode, and a flat list of the operands."""
    words = IGNORED.sub("", opcode).split(".")
    words = [re.sub(r"^b(?=\d)", "u", word) for word in words]
    if "ftz" in words:  # it counts as a part of the type
        words.remove("ftz")
        words.insert(-1, "ftz")
    if words[0] == "mov" and any(each.startswith("{") for each in operands):
        parts = max(each.count(",") for each in operands) + 1
        words[0] = f"unpack{parts}" if operands[0].startswith("{") else f"pack{parts}"
    values = [x for each in operands if each[0] != "[" for x in re.findall(r"[^{}, ]+", each)]
    for address in (each for each in operands if each[0] == "["):
        base, _, offset = address.strip("[]").replace(" ", "").partition("+")
        if "param" in words and not offset:
            values = [*values, base]
        elif "param" in words:
            raise UnsupportedError(f"unknown operand {address}")
        else:  # loads and stores alike have the address first
            values = [base, offset or "0", *values]
    return "_".join(words), values
