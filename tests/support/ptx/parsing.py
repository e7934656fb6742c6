"""From the PTX of one kernel to its parameters and instructions."""

import re
from typing import NamedTuple


class Instruction(NamedTuple):
    """Such as `@!%p1 ld.global.v2.b32 {%r1, %r2}, [%rd3 + 8]`.

    An operand is a name or a number, a list of them for braces, or an `Address`.
    """

    name: str
    modifiers: list[str]
    operands: list
    guard: str | None
    negated: bool
    source: str  # the line of Python that it came from


class Address(NamedTuple):
    base: str
    offset: int


class Kernel(NamedTuple):
    parameters: list[tuple[str, str]]  # each one's type and name
    instructions: list[Instruction]
    labels: dict[str, int]


STATEMENT = re.compile(r"(?:@(!?)(%\w+)\s+)?([\w.:]+)\s*(.*)", re.DOTALL)
OPERAND = re.compile(r"\{[^}]*\}|\[[^\]]*\]|[^\s,]+")


def parse(ptx):
    head, _, body = ptx.partition(".entry")[2].partition("{")
    parameters = re.findall(r"\.param\s+\.(\w+).*?(\w+_param_\d+)", head)
    instructions, labels, source = [], {}, ""
    for line in body.partition(".section")[0].splitlines():
        code, _, comment = (part.strip() for part in line.partition("//"))
        if code.startswith(".loc"):
            source = comment
        elif code.endswith(":"):
            labels[code[:-1]] = len(instructions)
        else:
            statements = [
                each.strip(" \t{}") + "}" * each.endswith("}") for each in code.split(";")[:-1]
            ]
            instructions += [
                _instruction(each, source) for each in statements if each[:1] not in "."
            ]
    return Kernel(parameters, instructions, labels)


def _instruction(text, source):
    negated, guard, operation, rest = STATEMENT.fullmatch(text).groups()
    name, *modifiers = operation.split(".")
    operands = [_operand(each) for each in OPERAND.findall(rest)]
    return Instruction(name, modifiers, operands, guard, negated == "!", source)


def _operand(text):
    if text.startswith("{"):
        return text.strip("{}").replace(",", " ").split()
    if text.startswith("["):
        base, _, offset = text.strip("[]").partition("+")
        return Address(base.strip(), int(offset or 0))
    return text
