"""The views' step: that of the kernel, with their actions, rewards and observations."""

from typing import NamedTuple

import numpy as np

from v2g_gym.kernel import state as st
from v2g_gym.kernel.episode import begin_episode, next_slot
from v2g_gym.kernel.guard import guard_slot
from v2g_gym.kernel.jit import entry, inline, inner
from v2g_gym.kernel.servable import Claims
from v2g_gym.kernel.state import Scratch, State
from v2g_gym.kernel.step import gather_requests, open_slot, pay_slot, project_slot
from v2g_gym.learn.base_policy import Outlook, action_gain, requested_kw, run_base_policy
from v2g_gym.learn.features import observe_view
from v2g_gym.learn.reward import LOAD, note_saving, open_account, reward_slot, sum_prices

SETTINGS = st.record(
    **dict.fromkeys(("by_charger", "guard", "shaped", "hedge_slots", "car_size"), np.int64),
    reward_scale=float,
)


class ViewState(NamedTuple):
    """What the views add to the `State`."""

    settings: np.ndarray  # (1,) SETTINGS
    bases: np.ndarray  # (B, N) BASE_POLICY
    accounts: np.ndarray  # (B, N) ACCOUNT
    twin: np.ndarray  # (B, T, N) TWIN
    hindsight: np.ndarray  # (B, HINDSIGHT_ROWS, T + 1)
    car_rewards: np.ndarray  # (B, N) of the last slot, in the units of J
    twin_kwh: np.ndarray  # (B, N) the twins' energy; only kept for `own_costs.py`


@entry
def advance(
    arrays: tuple[tuple[np.ndarray, ...], ...],
    scratch_arrays: tuple[tuple[np.ndarray, ...], ...],
    first: int,
    end: int,
    action: np.ndarray,
    request_kw: np.ndarray,
    power_kw: np.ndarray,
    outcome: np.ndarray,
    observation: np.ndarray,
) -> None:
    """As `kernel.step.step`. `action` is (B, 1) or (B, N), and `request_kw` arrives as zeros."""
    state, view = State(*arrays[0]), ViewState(*arrays[1])
    work, claims = Scratch(*scratch_arrays[0]), Claims(*scratch_arrays[1])
    outlook, settings = Outlook(*scratch_arrays[2]), view.settings[0]
    for env in range(first, end):
        if not open_slot(state, env, power_kw[env]):
            continue
        episode, bases = state.episodes[env], view.bases[env]
        gain = action_gain(len(bases), episode.cars, settings.by_charger != 0)
        for charger in state.plugged[env, : episode.cars]:
            car = state.sessions[env, np.uint32(state.occupant[env, charger])]
            asked = action[env, charger * settings.by_charger]
            request_kw[env, charger] = requested_kw(car, bases[charger].power_kw, asked, gain)
        play_slot(state, view, work, claims, env, request_kw[env], power_kw[env], outcome[:, env])
        if settings.shaped:
            outcome[st.REWARD, env] = settings.reward_scale * reward_slot(
                state,
                env,
                power_kw[env],
                view.twin[env, episode.slot],
                view.hindsight[env, LOAD],
                view.accounts[env],
                outlook,
                view.car_rewards[env],
            )
        next_slot(state, env)
        observe_view(state, env, settings, bases, outlook, observation[env])


@inner
def play_slot(
    state: State,
    view: ViewState,
    work: Scratch,
    claims: Claims,
    env: int,
    request_kw: np.ndarray,
    power_kw: np.ndarray,
    outcome: np.ndarray,
) -> None:
    settings, hindsight, accounts = view.settings[0], view.hindsight[env], view.accounts[env]
    gather_requests(state, work, env, request_kw, np.bool_(True))
    if settings.guard:
        guard_slot(state, work, claims, env, outcome)
    else:
        project_slot(state, work, env, outcome)
    accounted = state.plugged[env, : state.episodes[env].cars * settings.shaped]
    for charger in accounted:
        open_account(state, env, charger, hindsight, accounts[charger])
    pay_slot(state, work, env, power_kw, outcome)
    for charger in accounted:
        note_saving(state, env, charger, hindsight, accounts[charger])


@entry
def start(
    arrays: tuple[tuple[np.ndarray, ...], ...],
    scratch_arrays: tuple[tuple[np.ndarray, ...], ...],
    envs: np.ndarray,
    fresh: bool,
    powers_kw: np.ndarray,
    outcome: np.ndarray,
    observation: np.ndarray,
) -> None:
    """As `kernel.episode.start`. `powers_kw` (N,) and `outcome` are working space."""
    state, view = State(*arrays[0]), ViewState(*arrays[1])
    work, claims = Scratch(*scratch_arrays[0]), Claims(*scratch_arrays[1])
    outlook, settings = Outlook(*scratch_arrays[2]), view.settings[0]
    for k in range(len(envs)):
        env = envs[k]
        if fresh and settings.shaped:
            begin(state, view, env)
            play_twin(state, view, work, claims, outlook, env, powers_kw, outcome[:, 0])
        if fresh:
            begin(state, view, env)
        observe_view(state, env, settings, view.bases[env], outlook, observation[env])


@inner
def begin(state: State, view: ViewState, env: int) -> None:
    begin_episode(state, env)
    for charger in range(view.accounts.shape[1]):
        view.accounts[env, charger].session = st.VACANT


@inline
def play_twin(
    state: State,
    view: ViewState,
    work: Scratch,
    claims: Claims,
    outlook: Outlook,
    env: int,
    power_kw: np.ndarray,
    outcome: np.ndarray,
) -> None:
    """Play the episode with action 0, and keep what the reward needs of it."""
    episode, bases, hindsight = state.episodes[env], view.bases[env], view.hindsight[env]
    sum_prices(state, env, hindsight)
    for slot in range(state.series.shape[2]):
        chargers = state.plugged[env, : episode.cars]
        load_kw = state.series[env, st.BASE_LOAD, slot]
        if episode.cars:
            run_base_policy(state, env, view.settings[0].hedge_slots, bases, outlook)
            for charger in chargers:
                power_kw[charger] = bases[charger].power_kw
            play_slot(state, view, work, claims, env, power_kw, power_kw, outcome)
        for charger in chargers:
            twin = view.twin[env, slot, charger]
            twin.power_kw, twin.saving = power_kw[charger], view.accounts[env, charger].saving
            load_kw += power_kw[charger]
        hindsight[LOAD, slot] = load_kw
        next_slot(state, env)
