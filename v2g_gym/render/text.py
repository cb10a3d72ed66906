"""A snapshot as text, 100 columns wide."""

import sys

import numpy as np

from v2g_gym.render.snapshot import Snapshot, battery_chargers

_BLOCKS, _ASCII = "▁▂▃▄▅▆▇█", "_.:-=+*#"
_WIDTH, _PER_LINE = 64, 5


def as_text(snapshot: Snapshot) -> str:
    scenario, done = snapshot.scenario, len(snapshot.total_kw)
    last = max(done - 1, 0)
    base_kw, (min_kw, max_kw) = scenario.base_load_kw, scenario.limits_kw[:, last]
    total_kw = base_kw[:done] + snapshot.total_kw
    loads_kw = np.concatenate([base_kw, total_kw])
    sum_kw = snapshot.total_kw[last] if done else 0.0
    rows = [
        ("total load", total_kw, loads_kw, f"{base_kw[last] + sum_kw:.1f} kW"),
        ("base load", base_kw, loads_kw, f"{base_kw[last]:.1f} kW"),
        ("chargers", snapshot.total_kw, np.append(snapshot.total_kw, 0), f"{sum_kw:.1f} kW"),
        ("price", scenario.price, scenario.price, f"{scenario.price[last]:.4g} per kWh"),
    ]
    lines = [snapshot.title]
    for name, values, scale, now in rows:
        lines.append(f"{name:<11}{_sparkline(values, scale, scenario.slots)}  {now}")
    lines.append(f"limits on the chargers' sum: {min_kw:.1f} to {max_kw:.1f} kW")
    lines.append("charger: power in kW, state of charge (vacant chargers are left out)")
    cells, is_battery = [], battery_chargers(scenario)
    for n in np.flatnonzero(~np.isnan(snapshot.soc) | (snapshot.power_kw != 0)):
        soc = "left" if np.isnan(snapshot.soc[n]) else f"{snapshot.soc[n]:.0%}"
        cells.append(f"{'batt.' if is_battery[n] else n:>5}: {snapshot.power_kw[n]:+6.1f} {soc:>4}")
    lines += ["  ".join(cells[k : k + _PER_LINE]) for k in range(0, len(cells), _PER_LINE)]
    return "\n".join(lines) + "\n"


def _sparkline(values: np.ndarray, scale: np.ndarray, slots: int) -> str:
    """`values` over the whole episode, blank where there are none yet."""
    shown = np.linspace(0, slots - 1, min(slots, _WIDTH)).round().astype(int)
    bars = _printable_bars()
    heights = (values - scale.min()) / (np.ptp(scale) or 1) * (len(bars) - 1)
    return "".join(bars[round(heights[slot])] if slot < len(values) else " " for slot in shown)


def _printable_bars() -> str:
    """Callers print the text, and a Windows pipe or a C locale has no block characters."""
    try:
        _BLOCKS.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except (UnicodeError, LookupError):
        return _ASCII
    return _BLOCKS
