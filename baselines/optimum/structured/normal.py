"""The normal equations A·W·Aᵀ·y = r of the interior-point method, for a positive diagonal W.

A has two kinds of rows. *Chain* rows are a car's energy balances, one after the other; *hub* rows
add up the power of a slot. A column touches at most two adjacent chain rows and one hub, so

    A·W·Aᵀ = | C   B |     C is tridiagonal, and B has one entry in each row.
             | Bᵀ  H |     H is diagonal.

Block elimination leaves the Schur complement S = H − Bᵀ·C⁻¹·B, with a row for each slot
(Boyd and Vandenberghe, Convex Optimization, appendix C.4). The work is linear in the cars.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from v2g_gym.kernel.jit import entry

vectorised = partial(entry, fastmath=True)  # sums may be taken in any order

_LEAST_PIVOT = 1e-30  # keeps a row without columns solvable
_ROUNDING = 1e-15  # a pivot of S below this share of H is noise


class Matrix(NamedTuple):
    """A, by column. Indices are unsigned, which spares Numba the check for negative ones."""

    row: np.ndarray  # the first of its two chain rows
    in_row: np.ndarray  # its entry there
    in_next_row: np.ndarray
    hub: np.ndarray
    in_hub: np.ndarray


class NormalEquations:
    """Vectors over A's rows hold the chain rows, then the hubs.

    Args:
        row_hub: the one hub with which each chain row shares columns. It never falls along a chain.
        first_hub: for each hub, the lowest with which it shares a chain. S is stored from there on.
    """

    def __init__(self, matrix: Matrix, row_hub: np.ndarray, first_hub: np.ndarray) -> None:
        self.matrix, self.rows, hubs = tuple(matrix), len(row_hub), np.arange(len(first_hub))
        ends = np.cumsum(hubs + 1 - first_hub)
        # C = L·diag(pivot)·Lᵀ, with −carry below L's diagonal.
        per_pivot, carry, border = np.zeros((3, self.rows + 1))
        self.chains = per_pivot, carry, border, row_hub
        self.schur = np.zeros(ends[-1]), ends - 1 - hubs, first_hub  # S[i, j] is at start[i] + j
        self.hub_sums, self.carried = np.zeros((2, len(hubs)))
        self.scratch = np.zeros((3, self.rows + 1))

    def residual(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """b − A·x."""
        out = np.empty(len(b))
        _residual(self.matrix, b, x, np.zeros(len(x)), out, self.scratch[0])
        return out

    def factor(self, weight: np.ndarray) -> None:
        _factor_chains(self.matrix, weight, self.chains, self.hub_sums, self.scratch)
        _form_schur(self.chains, self.hub_sums, self.schur, self.scratch[0], self.carried)
        _cholesky(self.schur, self.hub_sums)

    def correct(
        self, b: np.ndarray, x: np.ndarray, weight: np.ndarray, dx: np.ndarray, dy: np.ndarray
    ) -> None:
        """Add W·Aᵀ·dy to `dx`, with the `dy` that makes A·(x + dx) = b."""
        _residual(self.matrix, b, x, dx, dy, self.scratch[0])
        _solve(self.chains, self.schur, dy[: self.rows], dy[self.rows :], self.scratch[0])
        _add_transposed(self.matrix, weight, dy, dy[self.rows :], dx)


@entry
def _factor_chains(
    matrix: tuple, weight: np.ndarray, chains: tuple, hub_sums: np.ndarray, scratch: np.ndarray
) -> None:
    """Form B and H, and factor C."""
    row, in_row, in_next_row, hub, in_hub = matrix
    per_pivot, carry, border, _ = chains
    # Columns in one chain row add to `alone`; those in two, to the block [[top, off], [off, low]].
    alone, top, off, low, determinant = per_pivot, scratch[0], carry, scratch[1], scratch[2]
    for i in range(len(alone)):
        alone[i] = top[i] = off[i] = low[i] = determinant[i] = border[i] = 0.0
    for k in range(len(hub_sums)):
        hub_sums[k] = 0.0
    for j in range(len(row)):
        i, a, b, w = row[j], in_row[j], in_next_row[j], weight[j]
        if b == 0:
            alone[i] += w * a * a
        else:
            determinant[i] += w * (a * a * low[i] + b * b * top[i] - 2 * a * b * off[i])
            top[i] += w * a * a
            off[i] += w * a * b
            low[i] += w * b * b
        if in_hub[j] != 0:
            hub_sums[hub[j]] += w * in_hub[j] ** 2
            border[i] += w * a * in_hub[j]
            if b != 0:
                border[i + 1] += w * b * in_hub[j]
    passed_on = 0.0
    for i in range(len(alone)):
        rest = passed_on + (alone[i] + _LEAST_PIVOT)
        per_pivot[i] = 1 / (rest + top[i])
        # low − off²/pivot, arranged so that weights of very different sizes do not cancel.
        passed_on = (determinant[i] + low[i] * rest) * per_pivot[i]
        carry[i] = -off[i] * per_pivot[i]


@vectorised
def _form_schur(
    chains: tuple, hub_sums: np.ndarray, schur: tuple, inverse: np.ndarray, carried: np.ndarray
) -> None:
    """S's lower triangle. For i < j, C⁻¹[i, j] is C⁻¹[j, j] times the carries from i up to j."""
    per_pivot, carry, border, row_hub = chains
    values, start, _ = schur
    later = 0.0
    for i in range(len(row_hub) - 1, -1, -1):
        inverse[i] = later = per_pivot[i] + carry[i] ** 2 * later
    for k in range(len(values)):
        values[k] = 0.0
    for k in range(len(hub_sums)):
        values[start[k] + k] = hub_sums[k]
        carried[k] = 0.0  # the chain's entries of B so far, times the carries since
    first, fresh = row_hub[0], True
    for i in range(len(row_hub)):
        k, onward = row_hub[i], carry[i]
        if fresh:
            first = k
        own, at = carried[k] + border[i], np.uint64(start[k])
        # The last row of a hub also stands for all later rows, through C⁻¹'s diagonal.
        same_hub = i + 1 < len(row_hub) and row_hub[i + 1] == k
        factor = own * (per_pivot[i] if same_hub else inverse[i])
        for earlier in range(np.uint64(first), np.uint64(k)):
            values[at + earlier] -= factor * carried[earlier]
            carried[earlier] *= onward
        values[at + k] -= factor * own
        carried[k] = own * onward
        fresh = onward == 0


@vectorised
def _cholesky(schur: tuple, hub_sums: np.ndarray) -> None:
    """S = L·Lᵀ in place, row by row. The diagonal holds 1/L[i, i]."""
    values, start, first = schur
    for i in range(len(start)):
        for j in range(first[i], i + 1):
            rest, of_i, of_j = values[start[i] + j], np.uint64(start[i]), np.uint64(start[j])
            for k in range(np.uint64(max(first[i], first[j])), np.uint64(j)):
                rest -= values[of_i + k] * values[of_j + k]
            if j < i:
                values[start[i] + j] = rest * values[start[j] + j]
            else:  # where rounding has eaten the pivot, that entry of y stays 0
                trusted = rest > _ROUNDING * hub_sums[i]
                values[start[i] + i] = 1 / np.sqrt(rest) if trusted else 0.0


@entry
def _residual(
    matrix: tuple, b: np.ndarray, x: np.ndarray, dx: np.ndarray, out: np.ndarray, below: np.ndarray
) -> None:
    """b − A·(x + dx)."""
    row, in_row, in_next_row, hub, in_hub = matrix
    rows = len(below) - 1
    for i in range(len(b)):
        out[i] = b[i]
    for i in range(rows):
        below[i] = 0.0
    hubs = out[rows:]
    for j in range(len(row)):
        value = x[j] + dx[j]
        out[row[j]] -= in_row[j] * value
        if in_next_row[j] != 0:
            below[row[j]] -= in_next_row[j] * value
        if in_hub[j] != 0:
            hubs[hub[j]] -= in_hub[j] * value
    for i in range(rows):
        out[i + 1] += below[i]


@vectorised
def _solve(chains: tuple, schur: tuple, r: np.ndarray, r_hubs: np.ndarray, v: np.ndarray) -> None:
    """Overwrite the right-hand side, given in its two parts, with y."""
    per_pivot, carry, border, row_hub = chains
    values, start, first = schur
    passed_on = later = 0.0
    for i in range(len(r)):  # C⁻¹·r, whose product with Bᵀ comes off the hubs' side
        v[i] = r[i] + passed_on
        passed_on = carry[i] * v[i]
    for i in range(len(r) - 1, -1, -1):
        later = per_pivot[i] * v[i] + carry[i] * later
        r_hubs[row_hub[i]] -= border[i] * later
    for i in range(len(start)):  # S⁻¹
        rest = r_hubs[i]
        for k in range(np.uint64(first[i]), np.uint64(i)):
            rest -= values[np.uint64(start[i]) + k] * r_hubs[k]
        r_hubs[i] = rest * values[start[i] + i]
    for i in range(len(start) - 1, -1, -1):
        r_hubs[i] = solved = r_hubs[i] * values[start[i] + i]
        for k in range(np.uint64(first[i]), np.uint64(i)):
            r_hubs[k] -= values[np.uint64(start[i]) + k] * solved
    passed_on = later = 0.0
    for i in range(len(r)):  # C⁻¹·(r − B·y_hubs)
        r[i] += passed_on - border[i] * r_hubs[row_hub[i]]
        passed_on = carry[i] * r[i]
    for i in range(len(r) - 1, -1, -1):
        r[i] = later = per_pivot[i] * r[i] + carry[i] * later


@entry
def _add_transposed(
    matrix: tuple, weight: np.ndarray, y: np.ndarray, y_hubs: np.ndarray, dx: np.ndarray
) -> None:
    row, in_row, in_next_row, hub, in_hub = matrix
    y_next = y[1:]
    for j in range(len(row)):
        chain = in_row[j] * y[row[j]] + in_next_row[j] * y_next[row[j]]
        dx[j] += weight[j] * (chain + in_hub[j] * y_hubs[hub[j]])
