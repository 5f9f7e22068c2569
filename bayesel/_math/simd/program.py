"""Write one LLVM function, as text, on vectors of doubles.

`steps` reads this text too, so it must know each kind of instruction and label that is written.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

# Rows per vector. Wider than the hardware's, so that independent chains hide latency.
LANES = 16
# Rows per call. Inputs and outputs are arrays of shape (columns, CHUNK).
CHUNK = 128
# Adding this leaves a number under 2^51 no bits for a fraction, and its integer in the low bits.
ROUNDER = 1.5 * 2**52

REAL, WORD, FLAG = (f"<{LANES} x {kind}>" for kind in ("double", "i64", "i1"))
_DECLARATIONS = f"""
declare {REAL} @llvm.sqrt.v{LANES}f64({REAL})
declare {REAL} @llvm.fabs.v{LANES}f64({REAL})
declare {REAL} @llvm.masked.gather.v{LANES}f64.v{LANES}p0(<{LANES} x ptr>, i32, {FLAG}, {REAL})
"""


def _literal(x: float) -> str:
    return "0x" + struct.pack(">d", x).hex().upper()


def _text(x: Vector | float) -> str:
    return x.name if isinstance(x, Vector) else f"splat (double {_literal(x)})"


class Mask:
    """One truth value for each lane."""

    def __init__(self, program: Program, name: str) -> None:
        self.program, self.name = program, name

    def _join(self, opcode: str, other: str) -> Mask:
        return Mask(self.program, self.program.emit(f"{opcode} {FLAG} {self.name}, {other}"))

    def __and__(self, other: Mask) -> Mask:
        return self._join("and", other.name)

    def __or__(self, other: Mask) -> Mask:
        return self._join("or", other.name)

    def __invert__(self) -> Mask:
        return self._join("xor", "splat (i1 true)")

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on a value with `if`; use ops.where")

    def pick(self, yes: Vector | float, no: Vector | float) -> Vector:
        return self.program.vector(
            f"select {FLAG} {self.name}, {REAL} {_text(yes)}, {REAL} {_text(no)}"
        )


class Vector:
    """One double for each lane. Arithmetic on it writes instructions."""

    __array_ufunc__ = None

    def __init__(self, program: Program, name: str) -> None:
        self.program, self.name = program, name

    def _apply(self, opcode: str, left: Vector | float, right: Vector | float) -> Vector:
        return self.program.vector(f"{opcode} contract {REAL} {_text(left)}, {_text(right)}")

    def _compare(self, relation: str, other: Vector | float) -> Mask:
        code = f"fcmp {relation} {REAL} {self.name}, {_text(other)}"
        return Mask(self.program, self.program.emit(code))

    def __add__(self, other: Vector | float) -> Vector:
        return self if other == 0 else self._apply("fadd", self, other)

    def __mul__(self, other: Vector | float) -> Vector:
        return self if other == 1 else self._apply("fmul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Vector | float) -> Vector:
        return self._apply("fsub", self, other)

    def __rsub__(self, other: float) -> Vector:
        return self._apply("fsub", other, self)

    def __truediv__(self, other: Vector | float) -> Vector:
        return self._apply("fdiv", self, other)

    def __rtruediv__(self, other: float) -> Vector:
        return self._apply("fdiv", other, self)

    def __neg__(self) -> Vector:
        return self.program.vector(f"fneg {REAL} {self.name}")

    def __abs__(self) -> Vector:
        return self.program.vector(f"call {REAL} @llvm.fabs.v{LANES}f64({REAL} {self.name})")

    def __lt__(self, other: Vector | float) -> Mask:
        return self._compare("olt", other)

    def __le__(self, other: Vector | float) -> Mask:
        return self._compare("ole", other)

    def __gt__(self, other: Vector | float) -> Mask:
        return self._compare("ogt", other)

    def __ge__(self, other: Vector | float) -> Mask:
        return self._compare("oge", other)

    def sqrt(self) -> Vector:
        return self.program.vector(f"call {REAL} @llvm.sqrt.v{LANES}f64({REAL} {self.name})")

    def at_most(self, limit: Vector | float) -> Vector:
        """The minimum; NaN stays NaN."""
        return (self > limit).pick(limit, self)

    def at_least(self, limit: Vector | float) -> Vector:
        """The maximum; NaN stays NaN."""
        return (self < limit).pick(limit, self)

    def rounded(self) -> Vector:
        """The nearest integer, for magnitudes under 2^51."""
        return (self + ROUNDER) - ROUNDER

    def bits(self, *steps: tuple[str, int]) -> Vector:
        """Apply integer instructions, such as ("shl", 52), to the bit patterns."""
        word = self.program.emit(f"bitcast {REAL} {self.name} to {WORD}")
        for opcode, operand in steps:
            word = self.program.emit(f"{opcode} {WORD} {word}, splat (i64 {operand})")
        return self.program.vector(f"bitcast {WORD} {word} to {REAL}")


class Cell:
    """A vector that a loop or a branch can change."""

    def __init__(self, program: Program, value: Vector | float) -> None:
        self.program, self.slot = program, program.fresh("%")
        program.entry.append(f"{self.slot} = alloca {REAL}")
        self.set(value)

    def set(self, value: Vector | float) -> None:
        self.program.body.append(f"store {REAL} {_text(value)}, ptr {self.slot}")

    def get(self) -> Vector:
        return self.program.vector(f"load {REAL}, ptr {self.slot}")


class Cells:
    """A row of vectors, each at a fixed place or at that of a loop's counter."""

    def __init__(self, program: Program, length: int) -> None:
        self.program, self.start = program, program.fresh("%")
        program.entry.append(f"{self.start} = alloca [{length} x {REAL}]")

    def _slot(self, place: int | str) -> str:
        return self.program.emit(f"getelementptr {REAL}, ptr {self.start}, i64 {place}")

    def set(self, place: int | str, value: Vector | float) -> None:
        self.program.body.append(f"store {REAL} {_text(value)}, ptr {self._slot(place)}")

    def get(self, place: int | str) -> Vector:
        return self.program.vector(f"load {REAL}, ptr {self._slot(place)}")


class Program:
    """The function `void kernel(double* inputs, double* outputs, int64 rows, double* data)`.

    `order` is the highest derivative that its jets carry. At run time `data` holds the arrays in
    `data` end to end. Only their lengths enter the code, so it serves any data set.
    """

    def __init__(self, order: int, data: Sequence[np.ndarray] = ()) -> None:
        self.order, self.data = order, data
        self.entry: list[str] = []
        self.body: list[str] = []
        self._tables: dict[tuple[float, ...], str] = {}
        self._count = 0

    def fresh(self, prefix: str) -> str:
        self._count += 1
        return f"{prefix}v{self._count}"

    def emit(self, instruction: str) -> str:
        name = self.fresh("%")
        self.body.append(f"{name} = {instruction}")
        return name

    def vector(self, instruction: str) -> Vector:
        return Vector(self, self.emit(instruction))

    def spread(self, x: Vector | float) -> Vector:
        return Vector(self, _text(x))

    def note(self, result: Vector, function: str, argument: Vector) -> None:
        """Say in a comment which function the last steps made, so that NumPy can use its own."""
        self.body.append(f"; {result.name} = {function} {argument.name}")

    def _any(self, mask: Mask) -> str:
        packed = self.emit(f"bitcast {FLAG} {mask.name} to i{LANES}")
        return self.emit(f"icmp ne i{LANES} {packed}, 0")

    @contextmanager
    def if_any(self, mask: Mask) -> Iterator[None]:
        """Run the block, on all lanes, only if some lane needs it."""
        inside, after = self.fresh("if"), self.fresh("")
        self.body += [f"br i1 {self._any(mask)}, label %{inside}, label %{after}", f"{inside}:"]
        yield
        self.body += [f"br label %{after}", f"{after}:"]

    @contextmanager
    def loop(
        self, limit: int | str, active: Callable[[], Mask] | None = None, step: int = 1
    ) -> Iterator[str]:
        """Count up to `limit`, while some lane is active. Yields the counter."""
        slot, test, inside, after = (self.fresh(prefix) for prefix in ("%", "loop", "", ""))
        self.entry.append(f"{slot} = alloca i64")
        self.body += [f"store i64 0, ptr {slot}", f"br label %{test}", f"{test}:"]
        counter = self.emit(f"load i64, ptr {slot}")
        if isinstance(limit, int) and limit % 8 == 0 and active is None:
            # LLVM takes exponential time to ask whether a loop of 8k rounds is a checksum. A term
            # that is always 0 hides the number of rounds from it.
            limit = self.emit(f"add i64 {self.emit('lshr i64 %rows, 62')}, {limit}")
        go = self.emit(f"icmp slt i64 {counter}, {limit}")
        if active is not None:
            go = self.emit(f"and i1 {go}, {self._any(active())}")
        self.body += [f"br i1 {go}, label %{inside}, label %{after}", f"{inside}:"]
        yield counter
        following = self.emit(f"add i64 {counter}, {step}")
        self.body += [f"store i64 {following}, ptr {slot}", f"br label %{test}", f"{after}:"]

    def _table(self, values: Sequence[float]) -> str:
        return self._tables.setdefault(tuple(values), f"@table{len(self._tables)}")

    def entry_of(self, values: Sequence[float], counter: str) -> Vector:
        """`values[counter]` in every lane."""
        address = self.emit(f"getelementptr double, ptr {self._table(values)}, i64 {counter}")
        value = self.emit(f"load double, ptr {address}")
        first = self.emit(f"insertelement {REAL} poison, double {value}, i32 0")
        return self.vector(
            f"shufflevector {REAL} {first}, {REAL} poison, <{LANES} x i32> zeroinitializer"
        )

    def look_up(self, values: Sequence[float], position: Vector) -> Vector:
        """`values[position]` lane by lane. A position outside the table, or NaN, reads entry 0."""
        return self._gather(self._table(values), len(values), position)

    def read_data(self, array: np.ndarray, position: Vector) -> Vector:
        """`look_up` in one of the arrays that are passed at run time."""
        place = [known is array for known in self.data].index(True)
        skipped = sum(len(known) for known in self.data[:place])
        start = self.emit(f"getelementptr double, ptr %data, i64 {skipped}")
        return self._gather(start, len(array), position)

    def _gather(self, start: str, length: int, position: Vector) -> Vector:
        safe = ((position >= 0) & (position < length)).pick(position, 0)
        index = self.emit(f"fptosi {REAL} {safe.name} to <{LANES} x i32>")
        addresses = self.emit(f"getelementptr double, ptr {start}, <{LANES} x i32> {index}")
        return self.vector(
            f"call {REAL} @llvm.masked.gather.v{LANES}f64.v{LANES}p0(<{LANES} x ptr> {addresses},"
            f" i32 8, {FLAG} splat (i1 true), {REAL} poison)"
        )

    def _address(self, array: str, column: int, row: str) -> str:
        place = self.emit(f"add i64 {row}, {column * CHUNK}")
        return self.emit(f"getelementptr double, ptr {array}, i64 {place}")

    def read(self, column: int, row: str) -> Vector:
        return self.vector(f"load {REAL}, ptr {self._address('%inputs', column, row)}, align 8")

    def write(self, column: int, row: str, value: Vector | float) -> None:
        address = self._address("%outputs", column, row)
        self.body.append(f"store {REAL} {_text(value)}, ptr {address}, align 8")

    def source(self) -> str:
        """The module's text. The attributes #0 are left for `native` to define."""
        tables = [
            f"{name} = private constant [{len(values)} x double] "
            f"[{', '.join('double ' + _literal(x) for x in values)}]"
            for values, name in self._tables.items()
        ]
        head = (
            "define void @kernel(ptr noalias %inputs, ptr noalias %outputs, i64 %rows,"
            " ptr noalias %data) nounwind"
            ' alignstack(64) "stackrealign" "prefer-vector-width"="512" #0 {'
        )
        return "\n".join([_DECLARATIONS, *tables, head, *self.entry, *self.body, "ret void", "}"])
