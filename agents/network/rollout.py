"""The step in torch, so that J can be differentiated through whole episodes.

Only the batteries' energies and the peak depend on the actions. So the kernel plays each episode
once, idle, to record who is plugged in and what is observed; torch then adds what actions change.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from agents.network.frame import Frame, make_frame
from agents.network.projection import limit_levels, project, total_by
from baselines.reach import power_interval_kw
from v2g_gym import InputError
from v2g_gym.engine.batch import Batch
from v2g_gym.kernel import state as st
from v2g_gym.kernel.costs import ramp, ramp_sum
from v2g_gym.model import car_fields
from v2g_gym.model.problem import car_costs, due_kwh
from v2g_gym.sites.source import Shape

Controller = Callable[[Frame], Tensor]  # the kW to request for each car
_STEP_FIELDS = (*car_fields.CONTINUOUS, "room_kwh", "spare_kwh", "was_there")


def check_differentiable(shape: Shape) -> None:
    lacking = {
        "own cost terms": shape.costs,
        "a minimum current or current steps": shape.discrete,
        "grid or phase limits": shape.grid,
    }
    if found := [name for name, given in lacking.items() if given]:
        raise InputError(f"bptt cannot train with {' or '.join(found)}; use --algo ppo, sac or td3")


def episode_costs(
    batch: Batch,
    observation: np.ndarray,
    control: Controller,
    dtype: torch.dtype = torch.float32,
    prepare: Callable[[Frame], Frame] = lambda frame: frame,
) -> Tensor:
    """J of each of the episodes that `batch` has just begun. This uses them up."""
    check_differentiable(batch.playing.shape)

    def tensor(values: np.ndarray) -> Tensor:
        return torch.tensor(np.array(values), dtype=dtype)

    observations, occupants, state = [], [], batch.state
    for _ in range(batch.slots):
        observations.append(observation)
        occupants.append(state.occupant.copy())
        observation = batch.step(np.zeros(state.occupant.shape)).observation
    frames = make_frame(batch.layout, tensor(np.concatenate(observations)))
    frames = prepare(frames._replace(rho=tensor(state.episodes["rho"]).repeat(batch.slots)))
    truth, counts = _truth(batch, np.array(occupants), tensor)
    series, site_kw = tensor(state.series), tensor(batch.limits_kw())
    feeder_kw = tensor(state.feeder_kw).expand(batch.envs, -1, -1, -1)
    layout, h = batch.layout, batch.playing.shape.slot_minutes / 60

    powers_kw, gains_kwh, held_kwh = [], [], series.new_zeros((batch.envs, layout.chargers))
    peak_kw = tensor(state.episodes["previous_peak_kw"] * layout.tariff)
    parts = {name: getattr(truth, name).split(counts) for name in _STEP_FIELDS}
    for slot, frame in enumerate(frames.split(batch.envs)):
        car = SimpleNamespace(**{name: part[slot] for name, part in parts.items()})
        site, charger = frame.cars.site, frame.cars.charger
        gained_kwh = frame.by_car(held_kwh) * car.was_there
        request_kw = control(frame.moved(gained_kwh, peak_kw))

        car.room_kwh, car.spare_kwh = car.room_kwh - gained_kwh, car.spare_kwh + gained_kwh
        limits_kw = site_kw[..., slot], feeder_kw[..., slot]
        levels = limit_levels(layout.feeders, layout.chargers, site, charger, *limits_kw)
        u = project(request_kw, *power_interval_kw(car, h), levels)
        efficiency = torch.where(u > 0, car.charge_efficiency, 1 / car.discharge_efficiency)
        after_kwh = torch.addcmul(gained_kwh, u, efficiency, value=h)
        held_kwh = frame.by_charger(after_kwh)
        if layout.tariff:  # or else it is not observed
            peak_kw = peak_kw.maximum(series[:, st.BASE_LOAD, slot].index_add(0, site, u))
        powers_kw.append(u)
        gains_kwh.append((gained_kwh, after_kwh))

    u = torch.cat(powers_kw)
    before_kwh, after_kwh = (torch.cat(part) for part in zip(*gains_kwh, strict=True))
    total_kw = total_by(u, truth.site * batch.slots + truth.slot, batch.envs * batch.slots)
    of_cars = total_by(_car_terms(truth, series, u, before_kwh, after_kwh), truth.site, batch.envs)
    return of_cars + _site_terms(batch, total_kw.reshape(batch.envs, -1))


def _truth(
    batch: Batch, occupants: np.ndarray, tensor: Callable[[np.ndarray], Tensor]
) -> tuple[SimpleNamespace, list[int]]:
    """The true session of each car in each slot, in the frames' order, and the cars by slot."""
    slot, site, charger = np.nonzero(occupants != st.VACANT)
    rows, shape = batch.state.sessions[site, occupants[slot, site, charger]], batch.playing.shape
    fields = {name: rows[name] for name in rows.dtype.names or ()} | {
        "room_kwh": rows["capacity_kwh"] - rows["initial_kwh"],
        "spare_kwh": rows["initial_kwh"] - rows["min_kwh"],
        "need_kwh": due_kwh(rows, batch.slots) - rows["initial_kwh"],
        "was_there": slot > rows["arrival"],
        "leaves": slot + 1 == np.minimum(rows["departure"], batch.slots),
        "price_scale": batch.state.episodes["price_scale"][site],
        "rho": batch.state.episodes["rho"][site],
        **vars(car_costs(shape.problem, rows, shape.slot_minutes / 60)),
    }
    tensors = {name: tensor(values) for name, values in fields.items()}
    places = {"slot": torch.from_numpy(slot.copy()), "site": torch.from_numpy(site.copy())}
    return SimpleNamespace(**tensors, **places), np.bincount(slot, minlength=batch.slots).tolist()


def _car_terms(car: Any, series: Tensor, u: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """The general form for each car and slot; `before` and `after` are kWh gained since arrival."""
    price = series[car.site, torch.where(u > 0, st.PRICE, st.EXPORT_PRICE), car.slot]
    waiting_kwh = (car.target_kwh - car.initial_kwh - before).relu()
    short_kwh = (car.need_kwh - after).relu() * car.leaves
    return (
        car.per_price * price / car.price_scale * u
        + car.per_discharged_kw * (-u).relu()
        + car.per_kw2 * u**2
        + car.per_waiting_kwh * ramp(car, car.slot) * waiting_kwh
        + (car.per_late_kwh * ramp_sum(car, car.slot) + car.rho) * short_kwh
    )


def _site_terms(batch: Batch, total_kw: Tensor) -> Tensor:
    """The general form for the site, in float64, since the base load's cost can dwarf the rest."""
    episodes, series = batch.state.episodes, torch.from_numpy(batch.state.series)
    per = {
        name: torch.tensor(episodes["site_costs"][name].copy())
        for name in st.SITE_COSTS.names or ()
    }
    load_kw = series[:, st.BASE_LOAD] + total_kw
    price = series[:, st.PRICE].where(load_kw > 0, series[:, st.EXPORT_PRICE])
    rise_kw = load_kw.amax(dim=1) - torch.tensor(episodes["previous_peak_kw"].copy())
    return (
        per["per_kw2"] * (load_kw**2).sum(dim=1)
        + per["per_price"] * (price * load_kw).sum(dim=1)
        + per["per_carbon"] * (series[:, st.CARBON] * load_kw.relu()).sum(dim=1)
        + per["per_peak_kw"] * rise_kw.relu()
    )
