"""The Newton step of one site's program: a Riccati sweep for each car, and one small Cholesky."""

import math

from agents.network.planner.kernel.tables import Work, inner
from v2g_gym.kernel.jit import Record


@inner
def factor(site: Record, work: Work) -> float:
    """Prepare steps with the present curvatures. Returns the peak's, the totals being free."""
    blocks, coupling, curvature, totals = work.blocks, work.coupling, work.newton[0], 2 * site.cells
    later = 0.0
    for c in range(site.cells - 1, -1, -1):
        cell = work.cells[c]
        later += curvature[site.cells + c]
        own, taper, rest = curvature[c], curvature[site.tapers + c], 1 - cell.taper
        cell.inverse = 1 / (own + later + taper)
        cell.closed_loop = (own + taper * rest) * cell.inverse
        cell.feedback = (later + taper * cell.taper) * cell.inverse
        later = own * (later + taper * cell.taper**2) + later * taper * rest**2
        later = 0.0 if cell.opens else later * cell.inverse

    # `coupling` is how far the cars' and the site's totals part when marginal costs change.
    peak_curvature = curvature[totals + 2 * site.totals]
    for k in range(site.totals):
        block, own, over = blocks[k], curvature[totals + k], curvature[totals + site.totals + k]
        block.response = 1 / (own + over)
        block.share = over * block.slots * block.response
        peak_curvature += own * block.slots * block.share
    for k in range(site.totals):
        for j in range(k + 1):
            coupling[k, j] = blocks[k].share * blocks[j].share / peak_curvature
        coupling[k, k] += blocks[k].response
    _add_cars(site, work)

    for k in range(site.totals):  # Cholesky's factor, with the inverse of its diagonal
        for j in range(k + 1):
            rest = coupling[k, j]
            for i in range(j):
                rest -= coupling[k, i] * coupling[j, i]
            if j < k:
                coupling[k, j] = rest * coupling[j, j]
            else:
                coupling[k, k] = 1 / math.sqrt(max(rest, 1e-14 * coupling[k, k]))
    return peak_curvature


@inner
def _add_cars(site: Record, work: Work) -> None:
    """Add to `coupling` the inverse of each car's Hessian: a covariance, as in a Kalman filter."""
    cells, variance, first = work.cells, 0.0, 0
    for c in range(site.cells):
        cell = cells[c]
        if cell.opens:
            variance, first = 0.0, c
        for e in range(first, c):
            cells[e].with_flow = -cell.feedback * cells[e].with_gain
            cells[e].with_gain *= cell.closed_loop
        cell.with_flow = cell.inverse + cell.feedback**2 * variance
        cell.with_gain = cell.inverse - cell.feedback * cell.closed_loop * variance
        variance = cell.closed_loop**2 * variance + cell.inverse
        for r in range(site.rows):
            for s in range(site.rows if cell.weights[r] else 0):
                for e in range(first, c + (s <= r) if cell.weights[s] else 0):
                    i, j = r * site.blocks + cell.block, s * site.blocks + cells[e].block
                    both = cell.weights[r] * cells[e].weights[s]
                    work.coupling[max(i, j), min(i, j)] += both * cells[e].with_flow


@inner
def newton_step(site: Record, work: Work, peak_curvature: float) -> None:
    """Find the marginal costs at which cars and site agree, and the step that all then take."""
    blocks, coupling, slope, step = work.blocks, work.coupling, work.newton[1], work.newton[2]
    totals, overs = 2 * site.cells, 2 * site.cells + site.totals
    peak = overs + site.totals
    peak_slope = slope[peak]
    for k in range(site.totals):
        slope[totals + k] += slope[overs + k]
        peak_slope += blocks[k].share * slope[totals + k] - blocks[k].slots * slope[overs + k]
        blocks[k].marginal = 0.0
    _riccati_sweep(site, work)
    for k in range(site.totals):
        rest = step[totals + k] + blocks[k].response * slope[totals + k]
        rest += blocks[k].share * peak_slope / peak_curvature
        for j in range(k):
            rest -= coupling[k, j] * blocks[j].marginal
        blocks[k].marginal = rest * coupling[k, k]
    for k in range(site.totals - 1, -1, -1):
        blocks[k].marginal *= coupling[k, k]
        for j in range(k):
            blocks[j].marginal -= coupling[k, j] * blocks[k].marginal
        peak_slope -= blocks[k].share * blocks[k].marginal
    _riccati_sweep(site, work)
    step[peak] = -peak_slope / peak_curvature
    for k in range(site.totals):
        step[overs + k] = step[totals + k] - blocks[k].slots * step[peak]


@inner
def _riccati_sweep(site: Record, work: Work) -> None:
    """The step of every cell and total if the cars face the blocks' marginal costs."""
    slope, step, cells, later, gained = work.newton[1], work.newton[2], site.cells, 0.0, 0.0
    for c in range(cells - 1, -1, -1):
        cell = work.cells[c]
        later += slope[cells + c]
        own, taper = slope[c], slope[site.tapers + c]
        for r in range(site.rows):
            own += cell.weights[r] * work.blocks[r * site.blocks + cell.block].marginal
        step[c] = -cell.inverse * (own + later + taper)
        later = cell.closed_loop * later - cell.feedback * (own + taper) + cell.taper * taper
        later = 0.0 if cell.opens else later
    totals = step[2 * cells :]
    for k in range(site.totals):
        totals[k] = 0.0
    for c in range(cells):
        cell = work.cells[c]
        gained = 0.0 if cell.opens else gained
        step[c] -= cell.feedback * gained
        step[site.tapers + c] = step[c] + cell.taper * gained
        step[cells + c] = gained = gained + step[c]
        for r in range(site.rows):
            totals[r * site.blocks + cell.block] += cell.weights[r] * step[c]
