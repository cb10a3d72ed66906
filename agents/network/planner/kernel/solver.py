"""About ten steps of Mehrotra's predictor-corrector method on one site's program.

Unlike `baselines.solve` it stops early and proves nothing, and so takes about a tenth of a
millisecond. A hinge is an elastic constraint: its distance from its bound is `slack` − `excess`,
and their duals add up to its price. The method drives each one's product with its dual to 0.
"""

from agents.network.planner.kernel.newton import factor, newton_step
from agents.network.planner.kernel.tables import Work, inner
from v2g_gym.kernel.jit import Record

_MOST_STEPS, _TO_BOUNDARY = 30, 0.995


@inner
def solve(site: Record, work: Work, tolerance: float) -> None:
    """Improve the values until prices are right to `tolerance` times the site's unit.

    Each variable's slope is left holding the signed sum of its hinges' duals.
    """
    value, linear, quadratic = work.variables
    curvature, slope, step = work.newton
    sign, bound, price, size = work.hinges
    slack, excess, dual, excess_dual = work.iterate
    d_slack, d_excess, d_dual = work.direction
    barrier, shift, residual = work.condensed
    hinged, hinges, variables = work.hinged, site.hinges, site.tapers + site.cells
    gap, unmet, length = site.unit, 1.0, 1.0
    for j in range(hinges):
        distance = sign[j] * (value[hinged[j]] - bound[j])
        slack[j] = max(max(distance, 0.0) + 0.3 * size[j], 2 * gap * size[j] / price[j])
        dual[j] = gap * size[j] / slack[j]
        excess_dual[j] = price[j] - dual[j]
        excess[j] = gap * size[j] / excess_dual[j]
        residual[j] = distance - slack[j] + excess[j]

    for steps in range(_MOST_STEPS):
        last = (gap < tolerance * site.unit and unmet < 0.01) or steps == _MOST_STEPS - 1
        for j in range(hinges):
            both = dual[j] * excess_dual[j]
            barrier[j] = both / (slack[j] * excess_dual[j] + excess[j] * dual[j])
            d_slack[j], d_excess[j] = -slack[j], -excess[j]  # the predictor aims at no gap
        for i in range(variables):
            curvature[i] = 2 * quadratic[i]
        for j in range(hinges):
            curvature[hinged[j]] += barrier[j]
        peak_curvature = factor(site, work)
        for corrector in range(2):
            for i in range(variables):
                slope[i] = linear[i] + 2 * quadratic[i] * value[i]
            for j in range(hinges):
                shift[j] = barrier[j] * (d_slack[j] - d_excess[j] - residual[j])
                slope[hinged[j]] -= sign[j] * (dual[j] + shift[j])
            newton_step(site, work, peak_curvature)
            if last:
                break
            for j in range(hinges):
                d_dual[j] = shift[j] - barrier[j] * sign[j] * step[hinged[j]]
            length, after = _try_step(hinges, work)
            if corrector:
                gap = after
                break
            aim = gap * min(1.0, after / gap) ** 2
            for j in range(hinges):
                d_slack[j] = (aim * size[j] - d_slack[j] * d_dual[j]) / dual[j] - slack[j]
                d_excess[j] = (aim * size[j] + d_excess[j] * d_dual[j]) / excess_dual[j] - excess[j]
        if last:
            break
        unmet *= 1 - length
        for i in range(variables):
            value[i] += length * step[i]
        for j in range(hinges):
            slack[j] += length * d_slack[j]
            excess[j] += length * d_excess[j]
            dual[j] += length * d_dual[j]
            excess_dual[j] -= length * d_dual[j]
            residual[j] *= 1 - length

    for i in range(variables):  # a whole last predictor step extrapolates to no gap
        value[i] += step[i]
        slope[i] = 0.0
    for j in range(hinges):
        slope[hinged[j]] += sign[j] * dual[j]


@inner
def _try_step(hinges: int, work: Work) -> tuple[float, float]:
    """Complete the distances' steps. Returns a length that keeps all positive, and its gap."""
    slack, excess, dual, excess_dual = work.iterate
    d_slack, d_excess, d_dual = work.direction
    worst, size, gap = _TO_BOUNDARY, work.hinges[3], 0.0
    for j in range(hinges):
        rise, fall = d_dual[j] / dual[j], d_dual[j] / excess_dual[j]
        d_slack[j] -= slack[j] * rise
        d_excess[j] += excess[j] * fall
        nearest = min(d_slack[j] / slack[j], d_excess[j] / excess[j])
        worst = max(worst, max(-nearest, max(-rise, fall)))
    length = _TO_BOUNDARY / worst
    for j in range(hinges):
        near = (slack[j] + length * d_slack[j]) * (dual[j] + length * d_dual[j])
        far = (excess[j] + length * d_excess[j]) * (excess_dual[j] - length * d_dual[j])
        gap += (near + far) / size[j]
    return length, gap / (2 * hinges)
