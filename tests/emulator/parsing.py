"""The text of a PTX kernel as a list of instructions."""

import functools
import re
from typing import NamedTuple

_STATEMENT = re.compile(r"(?:@(!?\S+)\s+)?(\S+)\s*(.*)", re.DOTALL)
_OPERAND = re.compile(r"\{[^}]*\}|\[[^\]]*\]|[^,\s]+")
_LABEL = re.compile(r"(\$\w+):")


class Address(NamedTuple):
    base: str
    offset: int


class Instruction(NamedTuple):
    """``@guard name.modifier.modifier operand, {a, vector}, [base + offset]``."""

    guard: str | None
    name: str
    modifiers: tuple[str, ...]
    operands: list
    text: str

    @property
    def type(self):
        return self.modifiers[-1]


class Program(NamedTuple):
    name: str
    parameter_bytes: dict[str, int]
    instructions: list[Instruction]
    labels: dict[str, int]


def _operand(text):
    if text[0] == "{":
        return [register.strip() for register in text[1:-1].split(",")]
    if text[0] == "[":
        base, *offsets = text[1:-1].replace(" ", "").split("+")
        return Address(base, sum(int(offset, 0) for offset in offsets))
    return text


@functools.cache
def parse(ptx):
    entry = re.sub(r"//.*|^\s*\.(loc|file)\s.*", "", ptx[ptx.index(".entry") :], flags=re.MULTILINE)
    head, _, body = entry.partition(".section")[0].partition("{")
    parameters = re.findall(r"\.param \.[a-z](\d+).*?(\w+_param_\d+)", head)
    instructions, labels = [], {}
    for statement in body.split(";"):
        statement = statement.lstrip("{} \n\t")
        while label := _LABEL.match(statement):
            labels[label[1]] = len(instructions)
            statement = statement[label.end() :].lstrip("{} \n\t")
        if statement and not statement.startswith("."):
            guard, opcode, rest = _STATEMENT.match(statement).groups()
            name, *modifiers = opcode.replace("::cta", "").split(".")
            operands = [_operand(text) for text in _OPERAND.findall(rest)]
            instructions.append(Instruction(guard, name, tuple(modifiers), operands, statement))
    sizes = {name: int(bits) // 8 for bits, name in parameters}
    return Program(re.search(r"\.entry\s+(\w+)", head)[1], sizes, instructions, labels)
