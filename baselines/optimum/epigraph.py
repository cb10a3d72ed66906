"""An `Expression` in CVXPY, and the affine function below it that the duals then give.

A maximum lies above any mixture of its arguments, and a convex curve above any tangent. So the
minorant is valid whatever the duals are; good ones make it touch the term at the optimum.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from baselines.optimum.expression import Expression, Maximum, NotConvexError, Smooth

# From a weight for each entry posed, to affine coefficients that lie below weight · entry.
Minorant = Callable[[np.ndarray], np.ndarray]
Posed = tuple[Any, Minorant]
_BY_SQUARES = (-1, 0.5, 1.5, 2, 3, 4)  # a few second-order cones give these powers exactly


class Epigraph:
    """A sum of expressions in `variables`: its `cost`, at `unit` J to 1, and its `constraints`."""

    def __init__(self, variables: list[cp.Expression], unit: float) -> None:
        self.variables, self.unit, self.cost = variables, unit, 0.0
        self.constraints: list[cp.Constraint] = []
        self._minorants: list[Minorant] = []

    def add(self, x: Expression) -> None:
        total, minorant = self._pose(x / self.unit, np.arange(*x.shape), summed=True)
        self.cost += total
        self._minorants.append(minorant)

    def minorant(self) -> np.ndarray | None:
        """Once solved, the coefficients of the variables and of 1 in a function below the sum."""
        with np.errstate(all="ignore"):
            each = [minorant(np.ones(self.variables[0].size)) for minorant in self._minorants]
        return self.unit * np.sum(each, axis=0) if each else None

    def _pose(self, x: Expression, at: np.ndarray, summed: bool = False) -> Posed:
        """The entries `at` of x, or their sum. Raises NotConvexError unless they are convex."""

        def times(factors: np.ndarray, columns: np.ndarray, values: cp.Expression) -> Any:
            rows = np.flatnonzero(factors)
            if summed:
                return np.bincount(columns[rows], factors[rows], values.size) @ values
            entries = factors[rows], (rows, columns[rows])
            return sp.csr_array(entries, (len(at), values.size)) @ values

        affine, parts = x.affine[:, at], []
        total = affine[-1].sum() if summed else affine[-1]
        for slope, variable in zip(affine[:-1], self.variables, strict=True):
            if slope.any():
                total = times(slope, at, variable) + total
        for atom, weights in x.atoms.items():
            if ((weight := weights[at]) < 0).any():
                raise NotConvexError("it is concave in part, as after a minus or a negative price")
            if (used := weight > 0).any():
                pose: Any = self._maximum if isinstance(atom, Maximum) else self._smooth
                values, below = pose(atom, at[used])
                total = times(weight, used.cumsum() - 1, values) + total
                parts.append((used, weight[used], below))

        def minorant(outer: np.ndarray) -> np.ndarray:
            coefficients = outer * affine
            for used, weight, below in parts:
                coefficients[:, used] += below(outer[used] * weight)
            return coefficients

        return total, minorant

    def _maximum(self, atom: Maximum, at: np.ndarray) -> Posed:
        top = cp.Variable(len(at), nonneg=atom.is_hinge)
        first, below_first = self._pose(atom.first, at)
        second, below_second = self._pose(atom.second, at)
        over_first = first <= top
        self.constraints += [over_first] if atom.is_hinge else [over_first, second <= top]

        def minorant(weight: np.ndarray) -> np.ndarray:
            share = np.ravel(over_first.dual_value).clip(0, weight)
            return below_first(share) + below_second(weight - share)

        return top, minorant

    def _smooth(self, atom: Smooth, at: np.ndarray) -> Posed:
        curve, sign, x = atom.curve, atom.trend or 1, cp.Variable(len(at))
        low, high = atom.inner.range()[:, at]
        inner = _unclipped(atom.inner) if atom.trend == 1 and curve.power else sign * atom.inner
        value, below = self._pose(inner, at)
        link = value <= sign * x if atom.trend else value == x
        self.constraints.append(link)

        def minorant(weight: np.ndarray) -> np.ndarray:
            wanted = sign * np.ravel(link.dual_value) / np.maximum(weight, 1e-100)
            point = curve.where_slope_is(wanted).clip(low, high)
            slope = weight * curve.slope(point)
            coefficients = below(sign * slope)
            coefficients[-1] += weight * curve.value(point) - slope * point
            return coefficients

        if curve.power is None:
            return cp.exp(x), minorant
        return curve.sign * cp.power(x, curve.power, approx=curve.power in _BY_SQUARES), minorant


def _unclipped(x: Expression) -> Expression:
    """y where x is pos(y). A rising power is least at 0 anyway, and solvers converge faster."""
    if len(x.atoms) == 1:
        ((atom, weight),) = x.atoms.items()
        if isinstance(atom, Maximum) and atom.is_hinge:
            alone = (weight > 0) & ~x.affine.any(axis=0)
            return ~alone * x + alone * weight * atom.first
    return x
