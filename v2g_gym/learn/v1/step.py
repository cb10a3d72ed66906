"""The step of version 1: that of the kernel, with its own actions, rewards and observations."""

import numpy as np

from v2g_gym.kernel.episode import next_slot
from v2g_gym.kernel.guard import guard_slot
from v2g_gym.kernel.jit import entry, inline, inner, option
from v2g_gym.kernel.servable import Claims
from v2g_gym.kernel.state import Scratch, State
from v2g_gym.kernel.step import gather_requests, open_slot, pay_slot, project_slot
from v2g_gym.learn.features import observe_clock
from v2g_gym.learn.reward import sum_prices
from v2g_gym.learn.step import Tuples, begin
from v2g_gym.learn.v1 import reward
from v2g_gym.learn.v1.action import request_powers
from v2g_gym.learn.v1.base_policy import run_base_policy
from v2g_gym.learn.v1.features import SITE, SITE_SIZE, observe_plans, observe_series
from v2g_gym.learn.v1.hindsight import look_back
from v2g_gym.learn.v1.rounding import round_requests
from v2g_gym.learn.v1.state import Tables, ViewState


@entry
def play(
    arrays: Tuples,
    scratch: Tuples,
    first: int,
    end: int,
    task: tuple[np.ndarray, np.ndarray, bool],
    request_kw: np.ndarray,
    power_kw: np.ndarray,
    outcome: np.ndarray,
    observation: np.ndarray,
) -> None:
    """As `v2g_gym.learn.step.play`."""
    action, envs, fresh = task
    state, view = State(*arrays[0]), ViewState(*arrays[1])
    work, tables = Scratch(*scratch[0]), Tables(*scratch[1])
    for env in range(first, end):
        if not open_slot(state, env, power_kw[env]):
            continue
        request_powers(state, view, env, action[env], request_kw[env])
        peak_kw, out = state.episodes[env].peak_kw, outcome[:, env]
        apply_limits(state, view, work, tables, env, request_kw[env], out)
        reward.open_accounts(view, state, work, env, request_kw[env])
        pay(state, work, env, power_kw[env], out)
        reward.reward_slot(view, state, tables.car[0], env, power_kw[env], peak_kw, out)
        next_slot(state, env)
        observe(state, view, work, tables, env, observation[env])
    for env in envs:
        if fresh:
            play_twin(view, state, work, tables, env)
            begin(state, view, env)
        observe(state, view, work, tables, env, observation[env])


def _project(_: Tables, state: State, work: Scratch, env: int, outcome: np.ndarray) -> None:
    project_slot(state, work, env, outcome)


@option("claims", otherwise=_project)
def guard_and_project(
    tables: Tables, state: State, work: Scratch, env: int, outcome: np.ndarray
) -> None:
    guard_slot(state, work, Claims(*tables.claims), env, outcome)


@inner
def apply_limits(
    state: State,
    view: ViewState,
    work: Scratch,
    tables: Tables,
    env: int,
    request_kw: np.ndarray,
    out: np.ndarray,
) -> None:
    """Leave in `work.request_kw` the powers that these requests would be given."""
    gather_requests(state, work, env, request_kw, np.bool_(True))
    round_requests(work, state, view, env, request_kw)
    guard_and_project(tables, state, work, env, out)


@inner
def pay(state: State, work: Scratch, env: int, power_kw: np.ndarray, out: np.ndarray) -> None:
    """A function of its own, so that it is compiled once for the step and the twin."""
    pay_slot(state, work, env, power_kw, out)


@inner
def observe(
    state: State, view: ViewState, work: Scratch, tables: Tables, env: int, out: np.ndarray
) -> None:
    """The site's values, then those of each charger or their mean over the cars present."""
    episode, request_kw = state.episodes[env], tables.request_kw
    for k in range(len(out)):
        out[k] = 0.0
    observe_clock(episode, state.series.shape[2], out[:SITE_SIZE].view(SITE)[0])
    observe_series(state, view.past_rows, env, out[SITE_SIZE:])
    if episode.cars == 0:
        return
    window, chargers = request_base(state, view, tables, env), state.plugged[env, : episode.cars]
    apply_limits(state, view, work, tables, env, request_kw, tables.outcome[:, 0])
    for k, charger in enumerate(chargers):
        request_kw[charger] = work.request_kw[k]
    observe_plans(state, view, tables, env, window, out)


@inline
def request_base(state: State, view: ViewState, tables: Tables, env: int) -> int:
    """Run the base policy, and put its powers in `tables.request_kw`. Return the slots seen."""
    window = run_base_policy(state, view, tables, env)
    request_powers(state, view, env, tables.no_action, tables.request_kw)
    return window


@option("sites")
def play_twin(view: ViewState, state: State, work: Scratch, tables: Tables, env: int) -> None:
    """Play the episode with action 0, and keep what the reward needs of it."""
    begin(state, view, env)
    sum_prices(state, env, view.hindsight[env])
    look_back(state, view, tables, env)
    for _ in range(state.series.shape[2]):
        if state.episodes[env].cars:
            request_base(state, view, tables, env)
        apply_limits(state, view, work, tables, env, tables.request_kw, tables.outcome[:, 0])
        pay(state, work, env, tables.request_kw, tables.outcome[:, 0])
        reward.note_twin(state, view, env, tables.request_kw, tables.outcome[:, 0])
        next_slot(state, env)
    reward.find_later_peaks(view.hindsight[env])
