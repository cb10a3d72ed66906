"""The views' step: that of the kernel, with their actions, rewards and observations."""

import numpy as np

from v2g_gym.kernel import state as st
from v2g_gym.kernel.episode import begin_episode, next_slot
from v2g_gym.kernel.guard import guard_slot
from v2g_gym.kernel.jit import entry, inline, inner
from v2g_gym.kernel.servable import Claims
from v2g_gym.kernel.state import Scratch, State
from v2g_gym.kernel.step import gather_requests, open_slot, pay_slot, project_slot
from v2g_gym.learn.base_policy import request_powers, run_base_policy
from v2g_gym.learn.features import observe_view
from v2g_gym.learn.reward import note_saving, open_account, reward_slot, sum_prices
from v2g_gym.learn.state import LOAD, Outlook, ViewState
from v2g_gym.moved import keep_old_names

Tuples = tuple[tuple[np.ndarray, ...], ...]  # named tuples as plain ones, which pass in faster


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
    """`kernel.step.step` and `kernel.episode.start` in one entry, which compiles faster than two.

    `task` is the (B, 1) or (B, N) action for the step, and the `envs` and `fresh` of the start.
    """
    action, envs, fresh = task
    state, view, outlook = State(*arrays[0]), ViewState(*arrays[1]), Outlook(*scratch[2])
    for env in range(first, end):
        if not open_slot(state, env, power_kw[env]):
            continue
        request_powers(state, view, env, action[env], request_kw[env])
        for charger in state.plugged[env, : state.episodes[env].cars]:
            power_kw[env, charger] = request_kw[env, charger]
        play_slot(state, view, scratch[:2], env, power_kw[env], outcome[:, env])
        if view.settings[0].shaped:
            saving = reward_slot(state, view, outlook, env, power_kw[env])
            outcome[st.REWARD, env] = view.settings[0].reward_scale * saving
        next_slot(state, env)
        observe_view(state, view, outlook, env, observation[env])
    for env in envs:
        if fresh and view.settings[0].shaped:
            begin(state, view, env)
            play_twin(state, view, scratch, env, power_kw[0], outcome[:, 0])
        if fresh:
            begin(state, view, env)
        observe_view(state, view, outlook, env, observation[env])


@inner
def play_slot(
    state: State, view: ViewState, scratch: Tuples, env: int, power_kw: np.ndarray, out: np.ndarray
) -> None:
    """Turn the requests in `power_kw` into applied powers, and write the slot's outcome."""
    work, settings = Scratch(*scratch[0]), view.settings[0]
    gather_requests(state, work, env, power_kw, np.bool_(True))
    if settings.guard:
        guard_slot(state, work, Claims(*scratch[1]), env, out)
    else:
        project_slot(state, work, env, out)
    accounted = state.plugged[env, : state.episodes[env].cars * settings.shaped]
    for charger in accounted:
        open_account(state, view, env, charger)
    pay_slot(state, work, env, power_kw, out)
    for charger in accounted:
        note_saving(state, view, env, charger)


@inner
def begin(state: State, view: ViewState, env: int) -> None:
    begin_episode(state, env)
    for charger in range(view.accounts.shape[1]):
        view.accounts[env, charger].session = st.VACANT


@inline
def play_twin(
    state: State, view: ViewState, scratch: Tuples, env: int, power_kw: np.ndarray, out: np.ndarray
) -> None:
    """Play the episode with action 0, and keep what the reward needs of it."""
    episode = state.episodes[env]
    sum_prices(state, env, view.hindsight[env])
    for slot in range(state.series.shape[2]):
        chargers = state.plugged[env, : episode.cars]
        load_kw = state.series[env, st.BASE_LOAD, slot]
        if episode.cars:
            run_base_policy(state, view, Outlook(*scratch[2]), env)
            for charger in chargers:
                power_kw[charger] = view.bases[env, charger].power_kw
            play_slot(state, view, scratch[:2], env, power_kw, out)
        for charger in chargers:
            twin = view.twin[env, slot, charger]
            twin.power_kw, twin.saving = power_kw[charger], view.accounts[env, charger].saving
            load_kw += power_kw[charger]
        view.hindsight[env, LOAD, slot] = load_kw
        next_slot(state, env)


keep_old_names(__name__)
