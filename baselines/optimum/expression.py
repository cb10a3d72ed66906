"""What a user's cost term computes, recorded as NumPy's functions are applied to it.

An `Expression` stands for an array that the schedule changes. It is an affine part plus weighted
convex atoms, so it is convex in the entries where no weight is negative. These are the rules of
disciplined convex programming, but entry by entry, and within the variables' bounds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

_ROUNDING = 1e-12
_HUGE = 1e100  # in place of infinity, which a weight of 0 would turn into NaN


class NotConvexError(Exception):
    """The message says which rule a term breaks."""


class Expression(NDArrayOperatorsMixin):
    """Entry i is affine[:, i] · (the variables' entry i, 1) + Σ weight[i] · the atom's entry i.

    Args:
        box: the bounds of the variables, of shape (lower and upper, variables, entries).
    """

    def __init__(self, box: np.ndarray, affine: np.ndarray, atoms: "dict[Atom, np.ndarray]"):
        self.box, self.affine, self.shape = box, affine, affine.shape[1:]
        self.atoms = {atom: weight for atom, weight in atoms.items() if weight.any()}

    @classmethod
    def variables(cls, box: np.ndarray) -> list["Expression"]:
        _, count, entries = box.shape
        return [cls(box, np.outer(unit, np.ones(entries)), {}) for unit in np.eye(count + 1)[:-1]]

    def range(self, box: np.ndarray | None = None) -> np.ndarray:
        """Bounds (lower, upper) by interval arithmetic. A box of one point gives the value."""
        box = self.box if box is None else box
        ends = [*(self.affine[:-1] * box).swapaxes(0, 1), self.affine[[-1, -1]]]
        parts = np.sort([*ends, *(w * atom.range(box) for atom, w in self.atoms.items())], axis=1)
        total = parts.sum(axis=0)
        return np.where(np.abs(total) < _ROUNDING * np.abs(parts).sum(axis=0), 0.0, total)

    def like(self, value: Any) -> "Expression":
        """`value` as an expression in the same variables."""
        if isinstance(value, Expression):
            return value
        affine = np.zeros_like(self.affine)
        affine[-1] = value
        return Expression(self.box, affine, {})

    def of_atom(self, atom: "Atom", weight: np.ndarray) -> "Expression":
        return Expression(self.box, np.zeros_like(self.affine), {atom: weight})

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **_: Any) -> Any:
        if method != "__call__" or ufunc not in _RULES:
            raise NotConvexError(f"it applies {ufunc.__name__} to what the schedule changes")
        return _RULES[ufunc](*map(self.like, inputs))

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        if function is not np.where or isinstance(args[0], Expression):
            raise NotConvexError(f"it applies {function.__name__} to what the schedule changes")
        chosen = np.asarray(args[0], bool)
        return chosen * self.like(args[1]) + ~chosen * self.like(args[2])


class Curve(NamedTuple):
    """A smooth convex function: exp(x) if `power` is None, else x to that power, or its negative
    where that is concave. Only the square takes a negative x."""

    power: float | None

    @property
    def sign(self) -> int:
        return -1 if self.power and 0 < self.power < 1 else 1

    def value(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.exp(x) if self.power is None else self.sign * x**self.power, _HUGE)

    def slope(self, x: np.ndarray) -> np.ndarray:
        return np.exp(x) if self.power is None else self.sign * self.power * x ** (self.power - 1)

    def where_slope_is(self, slope: np.ndarray) -> np.ndarray:
        if self.power is None:
            return np.log(np.maximum(slope, 0))
        if self.power == 2:
            return slope / 2
        return np.maximum(slope / (self.sign * self.power), 1e-100) ** (1 / (self.power - 1))


class Maximum:
    """The larger of two expressions, which is known to be at least `floor`."""

    def __init__(self, first: Expression, second: Expression, floor: float) -> None:
        self.first, self.second, self.floor = first, second, floor
        self.is_hinge = not (second.atoms or second.affine.any())

    def range(self, box: np.ndarray) -> np.ndarray:
        return np.maximum(self.first.range(box), self.second.range(box)).clip(min=self.floor)


class Smooth:
    """A curve of an expression. `trend` is 1 or −1 if it is monotone over that one's range."""

    def __init__(self, curve: Curve, inner: Expression, trend: int) -> None:
        self.curve, self.inner, self.trend = curve, inner, trend

    def range(self, box: np.ndarray) -> np.ndarray:
        low, high = self.inner.range(box).clip(min=-np.inf if self.curve.power in (None, 2) else 0)
        values = self.curve.value(np.array([low, high, np.clip(0, low, high)]))
        return np.array([values.min(axis=0), values.max(axis=0)])


Atom = Maximum | Smooth


def _constant(x: Expression) -> np.ndarray | None:
    return None if x.atoms or x.affine[:-1].any() else x.affine[-1]


def _add(x: Expression, y: Expression) -> Expression:
    atoms = x.atoms | {atom: x.atoms.get(atom, 0) + factor for atom, factor in y.atoms.items()}
    return Expression(x.box, x.affine + y.affine, atoms)


def _multiply(x: Expression, y: Expression) -> Expression:
    for one, other in ((x, y), (y, x)):
        if (factor := _constant(other)) is not None:
            atoms = {atom: weight * factor for atom, weight in one.atoms.items()}
            return Expression(x.box, one.affine * factor, atoms)
    if x is not y:
        raise NotConvexError("it multiplies or divides two values that the schedule changes")
    return x**2


def _maximum(x: Expression, y: Expression, floor: float = -np.inf) -> Expression:
    if _constant(x) is not None:
        x, y = y, x
    (x_low, x_high), (y_low, y_high) = ends = np.array([x.range(), y.range()])
    is_x = x_low >= y_high
    is_y = (y_low >= x_high) & ~is_x
    size = _size(ends.reshape(4, -1))
    atom = Maximum(x / size, y / size, floor)
    return is_x * x + is_y * y + x.of_atom(atom, size * ~(is_x | is_y))


def _power(x: Expression, exponent: Expression) -> Expression:
    base, powers = _constant(x), _constant(exponent)
    if powers is None:
        if base is None or base.min() <= 0:
            raise NotConvexError("the schedule changes an exponent, and the base is not fixed")
        return _smooth(Curve(None), exponent * np.log(base))
    if base is not None:
        return x.like(base**powers)
    return sum((_to_power(x, p) * (powers == p) for p in np.unique(powers)), x.like(0))


def _to_power(x: Expression, power: float) -> Any:
    if power in (0, 1):
        return x if power else 1.0
    if power > 2 and power % 2 == 0:
        x = abs(x)
    ends = x.range()
    if power != 2 and ends.min() < 0:
        raise NotConvexError(f"it takes the power {power:g} of a value that may be negative")
    curve, size = Curve(float(power)), _size(ends)
    return curve.sign * size**power * _smooth(curve, x / size)


def _smooth(curve: Curve, x: Expression) -> Expression:
    """Where x is affine, the curve need not be monotone."""
    low, high = x.range()
    curved = np.any([np.zeros(x.shape), *x.atoms.values()], axis=0)
    trend = curved * np.where(curve.slope(low) >= 0, 1, -1 * (curve.slope(high) <= 0))
    if (curved & (trend == 0) & (low < high)).any():
        raise NotConvexError("it squares a curved value of either sign; square its ops.pos")
    atoms = (x.of_atom(Smooth(curve, x, k), 1.0 * (low < high) * (trend == k)) for k in (-1, 0, 1))
    return sum(atoms, x.like(curve.value(low) * (low >= high)))


def _size(values: np.ndarray) -> np.ndarray:
    """Atoms take arguments of about 1, whatever the term's units."""
    size = np.abs(values).max(axis=0)
    return np.where((size > 0) & (size < _HUGE**0.5), size, 1.0)


_RULES: dict[np.ufunc, Callable[..., Expression]] = {
    np.add: _add,
    np.subtract: lambda x, y: x + -y,
    np.positive: lambda x: x,
    np.negative: lambda x: x * -1,
    np.multiply: _multiply,
    np.divide: lambda x, y: x * (y**-1 if (by := _constant(y)) is None else 1 / by),
    np.maximum: _maximum,
    np.minimum: lambda x, y: -_maximum(-x, -y),
    np.absolute: lambda x: _maximum(x, -x, floor=0.0),
    np.power: _power,
    np.square: lambda x: x**2,
    np.sqrt: lambda x: x**0.5,
    np.exp: lambda x: _smooth(Curve(None), x),
}
