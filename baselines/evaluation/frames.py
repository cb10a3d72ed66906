"""Results as pandas tables: one episode slot by slot, and tables written as CSV."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.evaluation.entrant import Wrap
from baselines.evaluation.play import Episode
from baselines.evaluation.study import Run, Study
from v2g_gym.engine.simulate import stored_energy_kwh
from v2g_gym.errors import check_integer
from v2g_gym.model.problem import due_kwh

if TYPE_CHECKING:
    import pandas as pd

CSV_FORMAT = 1


def trajectory(
    policy: Any,
    seed: int = 0,
    *,
    day: str | date | int | None = None,
    wrap: Wrap | None = None,
    **env_keywords: Any,
) -> "pd.DataFrame":
    """One episode of one policy, with a row for each slot and charger.

    Args:
        policy: anything that `evaluate` takes, or "optimal".
        seed: the episode is that of `reset(seed=seed)`.
        day: a recorded site's day, as "2019-10-27", or a position in a list of scenarios.
        wrap: as for `evaluate`.
        **env_keywords: as for `evaluate`. With a date, `split` defaults to "all".

    Returns:
        The columns `slot`, `time` (of its start), `charger`, `session` (its place in the
        scenario), `plugged`, `requested_kw`, `power_kw` (applied), `energy_kwh` (at the end of the
        slot), `due_kwh` (by the end of the stay), `capacity_kwh`, `price` (per kWh),
        `base_load_kw`, `site_min_kw` and `site_max_kw`. A car's values are missing where the
        charger is vacant. `attrs` has the episode's `cost` and `terms`.

    Raises:
        InputError: as `evaluate` does.
    """
    name = policy if isinstance(policy, str) else "policy"
    if isinstance(day, str | date):
        env_keywords = {"split": "all", **env_keywords}
    study = Study({name: policy}, 0, env_keywords, wrap)
    return _slots(study.play(name, [Episode(check_integer(seed, "seed", 0), day)])[0])


def of_all(studies: Sequence[Study], episode: int) -> "pd.DataFrame":
    """The trajectories of every problem and policy in one episode, one below the other."""
    import pandas as pd

    parts = {
        (study.env.layout.problem.kind, name, episode): _slots(study.run(name, episode))
        for study in studies
        for name in study.names
    }
    keys = ["problem", "policy", "episode"]
    return pd.concat(parts, names=keys).reset_index(keys).reset_index(drop=True)


def _slots(run: Run) -> "pd.DataFrame":
    import pandas as pd

    scenario, rows = run.scenario, run.scenario.rows
    slot, charger = np.indices(run.power_kw.shape).reshape(2, -1)
    sessions = np.full(run.power_kw.shape, -1)
    for index, car in enumerate(scenario.sessions):
        sessions[car.arrival : car.departure, car.charger] = index
    session = sessions.ravel()
    start, step = scenario.start, timedelta(minutes=scenario.slot_minutes)
    frame = pd.DataFrame(
        {
            "slot": slot,
            "time": pd.NaT if start is None else start + pd.to_timedelta(slot * pd.Timedelta(step)),
            "charger": charger,
            "session": pd.Series(session, dtype="Int64").where(session >= 0),
            "plugged": session >= 0,
            "requested_kw": run.requested_kw.ravel() + 0.0,
            "power_kw": run.power_kw.ravel() + 0.0,
            "energy_kwh": stored_energy_kwh(scenario, run.power_kw).ravel(),
            "due_kwh": np.append(due_kwh(rows, scenario.slots), np.nan)[session],
            "capacity_kwh": np.append(rows["capacity_kwh"], np.nan)[session],
            "price": scenario.price[slot],
            "base_load_kw": scenario.base_load_kw[slot],
            "site_min_kw": scenario.limits_kw[0, slot],
            "site_max_kw": scenario.limits_kw[1, slot],
        }
    )
    frame.attrs = {"cost": run.record["cost"], "terms": dict(run.record["terms"])}
    return frame


def as_text(value: Any) -> Any:
    """A spreadsheet would run a name that starts like a formula."""
    formula = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
    return f"'{value}" if formula else value


def to_csv(frame: "pd.DataFrame") -> str:
    """CSV in which names stay text, with the format's version as its first column."""
    table = frame.assign(**{k: frame[k].map(as_text) for k in ("site", "policy") if k in frame})
    table.insert(0, "format", CSV_FORMAT)
    return table.to_csv(index=False, lineterminator="\r\n")
