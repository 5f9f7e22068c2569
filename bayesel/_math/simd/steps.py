"""Read the text of a `Program` back, as a tree of NumPy statements with no needless work.

Every vector becomes an array over all rows, or one number where the rows agree. Memory becomes
Python containers, so a pointer is a container and an index.
"""

from __future__ import annotations

import re
import struct
from dataclasses import dataclass, field

import numpy as np

_OPERAND = re.compile(r"splat \(\w+ \w+\)|splat \(i64 -\d+\)|[%@]\w+|(?<=[ ,])-?\d+(?=,|$)")
_BINARY = {
    **{"fadd": "+", "fsub": "-", "fmul": "*", "fdiv": "/", "add": "+", "sub": "-", "mul": "*"},
    **{"and": "&", "or": "|", "xor": "^", "shl": "<<", "lshr": ">>"},
    **{"olt": "<", "ole": "<=", "ogt": ">", "oge": ">=", "slt": "<", "ne": "!="},
}
_OTHER = {
    "fneg": "-{}",
    "select": "where({}, {}, {})",
    "fptosi": "{}.astype(intp)",
    "sqrt": "sqrt({})",
    "fabs": "abs({})",
}
# By the end of the instruction. Any other cast packs a mask, to see if some lane is set.
_CASTS = {"i64>": "{}.view(uint64)", "double>": "{}.view(float64)"}


@dataclass(eq=False)
class Step:
    """`target = template.format(*operands)`. With no target, it is a statement of its own."""

    target: str | None
    template: str
    operands: tuple[str, ...]
    block: Block


@dataclass(eq=False)
class Block:
    """Steps that are repeated until a test fails, or that are skipped if the first one does."""

    label: str
    parent: Block | None
    items: list[Step | Block] = field(default_factory=list)
    test: Step | None = None

    @property
    def is_loop(self) -> bool:
        return self.label.startswith("%loop")


def _double(literal: str) -> float:
    return struct.unpack(">d", bytes.fromhex(literal.removeprefix("0x")))[0]


class Reader:
    """Builds `root` line by line. It works out each value once, and outside loops where it can."""

    def __init__(self, source: str) -> None:
        self.root = self._block = Block("", None)
        self.constants: dict[str, np.ndarray] = {}
        # The steps that give a value, or that fill a container.
        self.makers: dict[str, list[Step]] = {}
        # One pass of the loop over the rows takes them all.
        self._names = {"%rows": "1"}
        self._pointers = {f"%{name}": (name, "0") for name in ("inputs", "outputs", "data")}
        self._known: dict[tuple[str, ...], Step] = {}
        self._open = [self.root]
        for line in source.splitlines():
            self._read(line)

    def _value(self, operand: str) -> str:
        if operand.startswith("splat") and operand not in self._names:
            kind, literal = operand[len("splat (") : -1].split()
            name = self._names[operand] = f"constant{len(self.constants)}"
            if kind == "double":
                self.constants[name] = np.array(_double(literal))
            elif kind == "i64":
                self.constants[name] = np.array(int(literal) % 2**64, np.uint64)
            else:
                self.constants[name] = np.array(literal == "true")
        return self._names[operand] if operand[0] in "%s" else operand

    def _add(self, template: str, operands: tuple[str, ...], block: Block | None = None) -> Step:
        block = block or self._block
        name = f"v{len(self.makers)}"
        step = Step(name, template, operands, block)
        block.items.append(step)
        self.makers[name] = [step]
        return step

    def _pure(self, template: str, *operands: str) -> str:
        """The name of a value that depends on nothing but its operands."""
        key = (template, *operands)
        if key not in self._known or self._known[key].block not in self._open:
            homes = [self.makers[x][0].block for x in operands if x in self.makers]
            block = self._block
            while block.parent and block.is_loop and block not in homes:
                block = block.parent
            self._known[key] = self._add(template, operands, block)
        return str(self._known[key].target)

    def _read(self, line: str) -> None:
        name, _, instruction = line.partition(" = ")
        if line.startswith("@"):
            self.constants[name[1:]] = np.array([_double(x) for x in re.findall(r"0x\w+", line)])
            self._pointers[name] = name[1:], "0"
        elif line.startswith("%"):
            self._assign(name, instruction)
        elif line.startswith("; %"):  # from `Program.note`
            function, argument = instruction.split(" ", 1)
            self._names[name[2:]] = self._pure(function + "({})", self._value(argument))
        elif line.startswith("store"):
            value, pointer = _OPERAND.findall(line)[:2]
            container, index = self._pointers[pointer]
            step = Step(None, "{}[{}] = {}", (container, index, self._value(value)), self._block)
            self._block.items.append(step)
            self.makers.setdefault(container, []).append(step)
        elif line.startswith("br"):
            self._branch(*_OPERAND.findall(line))

    def _branch(self, first: str, inside: str = "", after: str = "") -> None:
        if first == self._block.label:
            closed = self._open.pop()
            self._block = self._open[-1]
            self._block.items.append(closed)
            return
        if not inside or inside.startswith("%if"):
            self._block = Block(after or first, self._block)
            self._open.append(self._block)
        if inside:
            self._block.test = Step(None, "{}", (self._value(first),), self._block)
            self._block.items.append(self._block.test)

    def _assign(self, name: str, instruction: str) -> None:
        opcode, second = instruction.split(" ", 2)[:2]
        operands = _OPERAND.findall(instruction)
        if opcode == "call":
            opcode, operands = instruction.split("@llvm.")[1].split(".")[0], operands[1:]
        if opcode == "alloca":
            length = second[1:] if second.startswith("[") else "1"
            self._pointers[name] = str(self._add("[None] * {}", (length,)).target), "0"
        elif opcode == "getelementptr":
            (container, start), index = self._pointers[operands[0]], self._value(operands[1])
            total = index if start == "0" else self._pure("{} + {}", start, index)
            self._pointers[name] = container, total
        elif opcode in ("load", "masked"):
            place = self._pointers[operands[0]]
            changes = place[0] in self.makers
            found = self._add("{}[{}]", place).target if changes else self._pure("{}[{}]", *place)
            self._names[name] = str(found)
        elif opcode in ("insertelement", "shufflevector"):  # NumPy broadcasts by itself
            self._names[name] = self._value(operands[0])
        else:
            template = _template(second if opcode.endswith("cmp") else opcode, instruction)
            self._names[name] = self._pure(template, *map(self._value, operands))


def _template(opcode: str, instruction: str) -> str:
    if opcode == "bitcast":
        return _CASTS.get(instruction.rpartition(" ")[2], "count_nonzero({})")
    if opcode in _BINARY:
        return f"{{}} {_BINARY[opcode]} {{}}"
    if opcode in _OTHER:
        return _OTHER[opcode]
    raise NotImplementedError(f"no NumPy form is known for `{instruction}`")


def needed(reader: Reader) -> set[Step | Block]:
    """The steps and blocks that the outputs depend on. Most of a trace is not among them."""
    found: set[Step | Block] = set()
    waiting: list[Step | Block | None] = [*reader.makers["outputs"]]
    while waiting:
        item = waiting.pop()
        if item is None or item in found:
            continue
        found.add(item)
        if isinstance(item, Block):
            waiting += [item.test, item.parent]
        else:
            waiting += [item.block, *(s for x in item.operands for s in reader.makers.get(x, ()))]
    return found
