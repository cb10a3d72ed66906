"""Results as pandas tables: one episode slot by slot, and tables written as CSV."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.evaluation.play import Episode
from baselines.evaluation.study import Run, Study
from baselines.evaluation.training import Declared
from baselines.policy import PolicyLike, Wrap
from v2g_gym import InputError
from v2g_gym.engine.simulate import stored_energy_kwh
from v2g_gym.errors import check_integer
from v2g_gym.model.problem import due_kwh

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 3  # of all files of results


def trajectory(
    policy: PolicyLike | Declared,
    seed: int = 0,
    *,
    day: str | date | int | None = None,
    wrap: Wrap | None = None,
    **env_keywords: Any,
) -> "pd.DataFrame":
    """One episode of one policy, with a row for each slot and charger.

    Args:
        policy: anything that `evaluate` takes as one policy, or "optimal".
        seed: the episode is that of `reset(seed=seed)`.
        day: a recorded site's day, as "2019-10-27", or a position in a list of scenarios.
        wrap: as for `evaluate`.
        **env_keywords: as for `evaluate`. With a date, `split` defaults to "all".

    Returns:
        The columns `slot`, `time` (of its start), `charger`, `session` (its place in the
        scenario), `plugged`, `requested_kw`, `power_kw` (applied), `energy_kwh` (at the end of the
        slot), `due_kwh` (by the end of the stay), `capacity_kwh`, `price` (per kWh),
        `base_load_kw`, `site_min_kw`, `site_max_kw` and `current_a` (the set-point on each phase).
        A car's values are missing where the charger is vacant. With a grid, `grid_limit` names
        the slot's tightest limit, and `grid_load_share` is the share of its room in use. `attrs`
        has the episode's `cost` and `terms`, how the policy was `played`, and `withheld_kwh`,
        the charging that `current_a` cannot deliver without breaking a limit.

    Raises:
        InputError: as `evaluate` does.
    """
    name = policy if isinstance(policy, str) else "policy"
    if isinstance(day, str | date):
        env_keywords = {"split": "all", **env_keywords}
    study = Study({name: policy}, 0, env_keywords, wrap)
    if study.seeds:
        raise InputError("a trajectory shows one policy; give one seed of the list")
    study.warn()
    frame = _slots(study.play(name, [Episode(check_integer(seed, "seed", 0), day)])[0])
    frame.attrs["played"] = study.players[name].played if name in study.players else None
    return frame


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
    session = scenario.by_charger(np.arange(len(rows)), -1).ravel()
    start, step = scenario.start, timedelta(minutes=scenario.slot_minutes)
    pilots = scenario.pilots(run.power_kw)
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
            "current_a": pilots.current_a.ravel(),
        }
    )
    if scenario.grid:
        load, room = scenario.grid_load(run.power_kw)
        share = np.divide(load, room, out=(load > -1e-9) * 1.0, where=room > 0)
        frame["grid_limit"] = np.array([each.name for each in scenario.grid])[share.argmax(0)[slot]]
        frame["grid_load_share"] = share.max(axis=0)[slot]
    frame.attrs = {"cost": run.record["cost"], "terms": dict(run.record["terms"])}
    frame.attrs["withheld_kwh"] = float(pilots.withheld_kwh.sum())
    return frame


def as_text(value: Any) -> Any:
    """A spreadsheet would run a name that starts like a formula."""
    formula = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
    return f"'{value}" if formula else value


def rows_csv(rows: Any) -> str:
    """A table or a list of rows as CSV, in which names stay text."""
    import pandas as pd

    table = pd.DataFrame(rows, dtype=object if isinstance(rows, list) else None)
    for name in table.select_dtypes(["object", "string"]):
        table[name] = pd.Series(map(as_text, table[name]), table.index, object)
    return table.to_csv(index=False, lineterminator="\r\n")


def to_csv(frame: "pd.DataFrame") -> str:
    """With the format's version as its first column."""
    return rows_csv(frame.assign(format=FORMAT)[["format", *frame]])
