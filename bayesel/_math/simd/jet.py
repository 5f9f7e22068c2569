"""Forward differentiation, to second order, of code that is being written."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable

import numpy as np

from bayesel._math.simd import special
from bayesel._math.simd.program import Cell, Mask, Program, Vector

type Term = Vector | float
# () is the value, (i,) a first derivative and (i, j), with j <= i, a second. Absent ones are zero.
type Terms = dict[tuple[int, ...], Term]

# Whole powers up to this one are products, which are cheaper than a logarithm and keep the sign.
_LARGEST_PRODUCT = 16


def collect(pairs: Iterable[tuple[tuple[int, ...], Term]]) -> Terms:
    total: Terms = {}
    for key, term in pairs:
        total[key] = total[key] + term if key in total else term
    return total


class Jet:
    """A vector of values with its derivatives in the row's parameters.

    `known_log` and `known_exp` hold the logarithm and the exponential of the value, where the
    step that made it had them at hand. A log probability can also have `parts` (a, b), with the
    value a + log(b), so that a sum of two takes one logarithm. Code that ends up unused is
    dropped by the compiler.
    """

    __array_ufunc__ = None

    def __init__(self, value: Vector, derivatives: Terms | None = None) -> None:
        self.value, self.program = value, value.program
        self.derivatives = derivatives or {}
        self.known_log: Jet | None = None
        self.known_exp: Vector | None = None
        self.parts: tuple[Vector, Vector] | None = None

    def as_log_probability(self, base: Vector, factor: Vector, probability: Vector) -> Jet:
        """This jet, with its value as base + log(factor), and as log(probability)."""
        self.parts, self.known_exp = (base, factor), probability
        return self

    @staticmethod
    def of(program: Program, x: Jet | Mask | float) -> Jet:
        if isinstance(x, Mask):
            return Jet(x.pick(1.0, 0.0))
        return x if isinstance(x, Jet) else Jet(program.spread(float(x)))

    def slopes(self) -> list[tuple[int, Term]]:
        """The first derivatives, where second ones are to be made of them."""
        if self.program.order < 2:
            return []
        return [(key[0], term) for key, term in self.derivatives.items() if len(key) == 1]

    def chain(self, value: Vector, slope: Term, curvature: Term) -> Jet:
        """The jet of a function of this one, from that function's value and two derivatives."""
        pairs = [(key, slope * term) for key, term in self.derivatives.items()]
        for i, left in self.slopes():
            bent = curvature * left
            pairs += [((i, j), bent * right) for j, right in self.slopes() if j <= i]
        return Jet(value, collect(pairs))

    def through(self, function: Callable[[Jet], Jet]) -> Jet:
        """Apply a long function with the derivatives of one variable only."""
        inner = function(Jet(self.value, {(0,): 1.0} if self.derivatives else {}))
        slope, curvature = (inner.derivatives.get(key, 0.0) for key in [(0,), (0, 0)])
        return self.chain(inner.value, slope, curvature)

    def scaled(self, factor: Term) -> Jet:
        return Jet(self.value * factor, {k: factor * d for k, d in self.derivatives.items()})

    def __add__(self, other: Jet | float) -> Jet:
        other = _number(other)
        if not isinstance(other, Jet):
            return self if other == 0 else Jet(self.value + float(other), self.derivatives)
        pairs = [*self.derivatives.items(), *other.derivatives.items()]
        if not (self.parts and other.parts and self.known_exp and other.known_exp):
            return Jet(self.value + other.value, collect(pairs))
        base, factor = self.parts[0] + other.parts[0], self.parts[1] * other.parts[1]
        total = Jet(base + special.log_positive(factor), collect(pairs))
        return total.as_log_probability(base, factor, self.known_exp * other.known_exp)

    def __mul__(self, other: Jet | float) -> Jet:
        other = _number(other)
        if not isinstance(other, Jet):
            return Jet.of(self.program, 0) if other == 0 else self.scaled(float(other))
        pairs: list[tuple[tuple[int, ...], Term]]
        pairs = [(key, term * other.value) for key, term in self.derivatives.items()]
        pairs += [(key, term * self.value) for key, term in other.derivatives.items()]
        for i, left in self.slopes():
            for j, right in other.slopes():
                pairs.append(((max(i, j), min(i, j)), left * right * (2 if i == j else 1)))
        return Jet(self.value * other.value, collect(pairs))

    __radd__, __rmul__ = __add__, __mul__

    def __pos__(self) -> Jet:
        return self

    def __neg__(self) -> Jet:
        return Jet(-self.value, {key: -term for key, term in self.derivatives.items()})

    def __sub__(self, other: Jet | float) -> Jet:
        return self + -_number(other)

    def __rsub__(self, other: float) -> Jet:
        return -self + other

    def __truediv__(self, other: Jet | float) -> Jet:
        return self * (1 / _number(other))

    def __rtruediv__(self, other: float) -> Jet:
        inverse = 1 / self.value
        square = inverse * inverse
        return self.chain(inverse, -square, 2 * square * inverse) * other

    def __floordiv__(self, other: Jet | float) -> Jet:
        # A true division: 49 times the double nearest to 1 / 49 is under 1.
        return Jet(_floor(self.value / Jet.of(self.program, other).value))

    def __rfloordiv__(self, other: float) -> Jet:
        return Jet.of(self.program, other) // self

    def __mod__(self, other: Jet | float) -> Jet:
        return self - (self // other) * other

    def __rmod__(self, other: float) -> Jet:
        return Jet.of(self.program, other) % self

    def __pow__(self, power: Jet | float) -> Jet:
        power = _number(power)
        if not isinstance(power, Jet):
            if not float(power).is_integer():
                return (self.log() * power).exp()
            if 0 < abs(power) <= _LARGEST_PRODUCT:
                if power < 0:
                    return 1 / self**-power
                return self if power == 1 else self * self ** (power - 1)
        power = Jet.of(self.program, power)
        # As in NumPy, 0 ** 0 is 1, and a negative number has whole powers only.
        size = (abs(self).log() * power).exp()
        at_zero = choose(power > 0, choose(power == 1, self, 0.0), choose(power < 0, math.inf, 1.0))
        parity = power % 2
        negative = choose(parity == 0, size, choose(parity == 1, -size, math.nan))
        return choose(self == 0, at_zero, choose(self < 0, negative, size))

    def __rpow__(self, base: float) -> Jet:
        return (self * math.log(base)).exp() if base > 0 else Jet.of(self.program, base) ** self

    def __abs__(self) -> Jet:
        return choose(self < 0, -self, self)

    def __lt__(self, other: Jet | float) -> Mask:
        return Condition(self.value < Jet.of(self.program, other).value)

    def __le__(self, other: Jet | float) -> Mask:
        return Condition(self.value <= Jet.of(self.program, other).value)

    def __gt__(self, other: Jet | float) -> Mask:
        return Condition(self.value > Jet.of(self.program, other).value)

    def __ge__(self, other: Jet | float) -> Mask:
        return Condition(self.value >= Jet.of(self.program, other).value)

    def __eq__(self, other: Jet | float) -> Mask:  # type: ignore[override]
        return (self <= other) & (self >= other)

    def __ne__(self, other: Jet | float) -> Mask:  # type: ignore[override]
        return ~(self == other)

    def __bool__(self) -> bool:
        return bool(self != 0)

    def exp(self) -> Jet:
        value = special.exp(self.value) if self.known_exp is None else self.known_exp
        result = self.chain(value, value, value)
        result.known_log = self
        return result

    def log(self) -> Jet:
        if self.known_log is not None:
            return self.known_log
        inverse = 1 / self.value
        result = self.chain(special.log(self.value), inverse, -(inverse * inverse))
        result.known_exp = self.value
        return result


def _floor(x: Vector) -> Vector:
    nearest = x.rounded()
    return (abs(x) < 2.0**51).pick((nearest > x).pick(nearest - 1, nearest), x)


def _number(x: Jet | Mask | float) -> Jet | float:
    if isinstance(x, Mask):
        return Jet.of(x.program, x)
    return float(x) if isinstance(x, np.bool_) else x


def _as_number(function: Callable[[Jet, Jet], Jet], swap: bool = False) -> Callable[..., Jet]:
    """An operator of `Condition` for which it counts as 0 or 1."""

    def method(self: Condition, other: Jet | Mask | float) -> Jet:
        if function in (operator.add, operator.sub) and isinstance(other, Mask | bool | np.bool_):
            # NumPy takes the sum for "or", and refuses the difference.
            raise TypeError("join two conditions with | or &, or count them as 1.0 * condition")
        a, b = Jet.of(self.program, self), Jet.of(self.program, other)
        return function(b, a) if swap else function(a, b)

    return method


class Condition(Mask):
    """A comparison of jets. Like an array of booleans, it mixes with numbers and plain booleans."""

    __array_ufunc__ = None

    def __init__(self, mask: Mask) -> None:
        super().__init__(mask.program, mask.name)

    def _mask(self, other: Mask | bool) -> Mask:
        if isinstance(other, Mask):
            return other
        if not isinstance(other, bool | np.bool_):
            raise TypeError("&, | and ^ join conditions; negate a plain boolean with `not`, not ~")
        return self.program.spread(float(other)) > 0

    def __and__(self, other: Mask | bool) -> Condition:
        return Condition(super().__and__(self._mask(other)))

    def __or__(self, other: Mask | bool) -> Condition:
        return Condition(super().__or__(self._mask(other)))

    def __xor__(self, other: Mask | bool) -> Condition:
        return (self | other) & ~(self & other)

    def __invert__(self) -> Condition:
        return Condition(super().__invert__())

    def __eq__(self, other: Jet | Mask | float) -> Mask:  # type: ignore[override]
        return Jet.of(self.program, self) == Jet.of(self.program, other)

    def __ne__(self, other: Jet | Mask | float) -> Mask:  # type: ignore[override]
        return ~(self == other)

    __rand__, __ror__, __rxor__ = __and__, __or__, __xor__
    __add__ = __radd__ = _as_number(operator.add)
    __mul__ = __rmul__ = _as_number(operator.mul)
    __sub__, __rsub__ = _as_number(operator.sub), _as_number(operator.sub, swap=True)
    __pow__, __rpow__ = _as_number(operator.pow), _as_number(operator.pow, swap=True)
    __truediv__ = _as_number(operator.truediv)
    __rtruediv__ = _as_number(operator.truediv, swap=True)


def choose(mask: Mask, yes: Jet | float, no: Jet | float) -> Jet:
    """Lane by lane. Nothing of the other branch, not even a NaN, gets through."""
    yes, no = Jet.of(mask.program, yes), Jet.of(mask.program, no)
    keys = sorted({*yes.derivatives, *no.derivatives})
    picked: Terms = {
        key: mask.pick(yes.derivatives.get(key, 0.0), no.derivatives.get(key, 0.0)) for key in keys
    }
    result = Jet(mask.pick(yes.value, no.value), picked)
    if yes.parts and no.parts and yes.known_exp and no.known_exp:
        sides = zip((*yes.parts, yes.known_exp), (*no.parts, no.known_exp), strict=True)
        result.as_log_probability(*(mask.pick(*pair) for pair in sides))
    return result


class JetCell:
    """A jet that a loop can change. It holds the derivatives that `like` has."""

    def __init__(self, like: Jet, value: Jet | float = 0.0) -> None:
        self.program = like.program
        self.value = Cell(self.program, 0.0)
        self.derivatives = {key: Cell(self.program, 0.0) for key in like.derivatives}
        self.set(value)

    def set(self, x: Jet | float) -> None:
        x = Jet.of(self.program, x)
        if not x.derivatives.keys() <= self.derivatives.keys():
            raise AssertionError("a loop variable gained a derivative")
        self.value.set(x.value)
        for key, cell in self.derivatives.items():
            cell.set(x.derivatives.get(key, 0.0))

    def get(self) -> Jet:
        return Jet(self.value.get(), {key: cell.get() for key, cell in self.derivatives.items()})
