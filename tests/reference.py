"""The model's formulas as plain loops. They share no code with the package."""

import math

import cvxpy as cp
import numpy as np


def at(limit, t, absent):
    if limit is None:
        return absent
    return limit[t] if isinstance(limit, list) else limit


def energies(d, car, power):
    """e[arr], ..., e[end] of one session of the scenario dict `d`."""
    h, path = d["slot_minutes"] / 60, [car["initial_kwh"]]
    for t in range(car["arrival"], min(car["departure"], len(d["price"]))):
        u = power[t][car["charger"]]
        if u > 0:
            path.append(path[-1] + car.get("charge_efficiency", 1) * h * u)
        else:
            path.append(path[-1] - h * abs(u) / car.get("discharge_efficiency", 1))
    return path


def due(d, car):
    slots = len(d["price"])
    if car["departure"] <= slots:
        return car["target_kwh"]
    wanted = car["target_kwh"] - car["initial_kwh"]
    return car["initial_kwh"] + wanted * (slots - car["arrival"]) / (
        car["departure"] - car["arrival"]
    )


def cost_terms(scenario, power):
    d = scenario.to_dict()
    h, price, problem = d["slot_minutes"] / 60, d["price"], d["problem"]
    scale = max(price) if max(price) > 0 else max(abs(c) for c in price) or 1
    names = "flattening degradation cost_saving priority_charging battery_saving shortfall"
    terms = dict.fromkeys([*names.split(), "energy", "carbon", "wear"], 0.0)
    loads = [base + sum(power[t]) for t, base in enumerate(d["base_load_kw"])]
    for t, load in enumerate(loads):
        bought, sold = max(0, load), max(0, -load)
        terms["flattening"] += h * load**2
        terms["energy"] += h * (price[t] * bought - at(d.get("export_price"), t, price[t]) * sold)
        terms["carbon"] += (
            d.get("carbon_price", 0) * h * at(d.get("carbon_kg_per_kwh"), t, 0) * bought
        )
    terms["demand"] = d.get("demand_charge", 0) * max(0, max(loads) - d.get("previous_peak_kw", 0))
    for car in d["sessions"]:
        e = energies(d, car, power)
        short = max(0, due(d, car) - e[-1])
        terms["shortfall"] += problem["rho"] * short
        weights = car["cost_weight"] + car["priority_weight"] + car["battery_weight"]
        full = max(-car["min_power_kw"], car["max_power_kw"])
        for k in range(len(e) - 1):
            t = car["arrival"] + k
            u = power[t][car["charger"]]
            paid = price[t] if u > 0 else at(d.get("export_price"), t, price[t])
            lack = max(0, car["target_kwh"] - e[k]) if problem["priority"] == "running" else short
            ramp = k / (car["departure"] - car["arrival"])
            terms["degradation"] += h * car["degradation"] * u**2
            terms["wear"] += car.get("wear_per_kwh", 0) * h * max(0, -u)
            terms["cost_saving"] += car["cost_weight"] / weights * paid / scale * h * u
            terms["priority_charging"] += car["priority_weight"] / weights * h * ramp * lack
            if full:
                terms["battery_saving"] += car["battery_weight"] / weights * h * u**2 / full
    own = {
        "load_flattening": ["flattening", "degradation"],
        "user_friendly": ["cost_saving", "priority_charging", "battery_saving"],
        "bill": ["energy", "demand", "carbon", "wear"],
    }[problem["kind"]]
    return {name: terms[name] for name in [*own, "shortfall"]} | own_terms(scenario, power)


def own_terms(scenario, power):
    """The user's terms of `tests.scenarios.with_options`, if the scenario has them."""
    d, terms = scenario.to_dict(), {"hot_battery": 0.0, "busy_site": 0.0}
    h = d["slot_minutes"] / 60
    for car in d["sessions"]:
        for e in energies(d, car, power)[1:]:
            terms["hot_battery"] += 20 * h * max(0, e / car["capacity_kwh"] - 0.6) ** 2
    for u in power:
        terms["busy_site"] += 0.1 * h * max(0, abs(sum(u)) - 3)
    return {cost.name: terms[cost.name] for cost in scenario.costs if cost.name in terms}


def cost(scenario, power):
    return sum(cost_terms(scenario, power).values())


def groups(d, t):
    """(chargers, lower limit, upper limit) of the site and of each feeder."""
    site = {**d, "chargers": range(d["chargers"])}
    least = min(0, -at(d.get("max_export_kw"), t, math.inf) - d["base_load_kw"][t])
    most = max(0, at(d.get("max_import_kw"), t, math.inf) - d["base_load_kw"][t])
    for name, absent in (("min_power_kw", -math.inf), ("max_power_kw", math.inf)):
        site[name] = min(max(at(d[name], t, absent), least), most)
    return [
        (
            list(g["chargers"]),
            at(g["min_power_kw"], t, -math.inf),
            at(g["max_power_kw"], t, math.inf),
        )
        for g in [site, *d.get("feeders", [])]
    ]


def present(d, t):
    return [car for car in d["sessions"] if car["arrival"] <= t < car["departure"]]


def grid_rows(d, t):
    """(weights, room) of each grid limit in slot t, scaled to a largest weight of 1."""
    three = [
        car["charger"]
        for car in present(d, t)
        if car.get("phases", 3 if car["max_power_kw"] > 7.4 or car.get("stationary") else 1) == 3
    ]
    for limit in d.get("grid", []):
        one = np.array(limit["weights"])
        other = np.array(limit.get("three_phase_weights", one))
        room = at(limit["max"], t, None) - limit.get("base_load_weight", 0) * d["base_load_kw"][t]
        largest = max(*abs(one), *abs(other)) or 1
        weights = [other[n] if n in three else one[n] for n in range(len(one))]
        yield np.array(weights) / largest, max(0, room) / largest


def is_allowed(car, u, low, high):
    """Whether the car's charger can give u, where its interval is from low to high."""
    step = car.get("step_kw", 0)
    whole = not step or abs(u / step - round(u / step)) < 1e-9
    at_an_end = min(abs(u), abs(u - low), abs(u - high)) < 1e-9
    return at_an_end or (whole and abs(u) > car.get("min_on_kw", 0) - 1e-9)


def intervals(scenario, power, t):
    """Each charger's lowest and highest power in slot t, after `power` in the slots before."""
    d = scenario.to_dict()
    h, low, high = d["slot_minutes"] / 60, np.zeros(d["chargers"]), np.zeros(d["chargers"])
    for car in d["sessions"]:
        if car["arrival"] <= t < car["departure"]:
            e, n = energies(d, car, power)[t - car["arrival"]], car["charger"]
            room, taper = car["capacity_kwh"] - e, car.get("taper_start", 1)
            spare = (e - min(car["min_kwh"], car["initial_kwh"])) * car.get(
                "discharge_efficiency", 1
            )
            low[n] = max(car["min_power_kw"], -spare / h)
            high[n] = min(car["max_power_kw"], room / h / car.get("charge_efficiency", 1))
            if taper < 1:
                high[n] = min(
                    high[n], car["max_power_kw"] * room / car["capacity_kwh"] / (1 - taper)
                )
            if step := car.get("step_kw"):
                low[n] = max(low[n], -step * math.floor(-car["min_power_kw"] / step + 1e-4))
                high[n] = min(high[n], step * math.floor(car["max_power_kw"] / step + 1e-4))
    return low, high


def violation(scenario, power):
    """The most by which a schedule breaks any constraint, in kW; a power off its steps whole."""
    d, worst = scenario.to_dict(), 0.0
    for t, u in enumerate(power):
        low, high = intervals(scenario, power, t)
        worst = max(worst, *(low - u), *(u - high))
        for chargers, least, most in groups(d, t):
            worst = max(worst, least - sum(u[chargers]), sum(u[chargers]) - most)
        for weights, room in grid_rows(d, t):
            worst = max(worst, weights @ u - room)
        for car in present(d, t):
            n = car["charger"]
            worst = max(worst, 0 if is_allowed(car, u[n], low[n], high[n]) else abs(u[n]))
    return worst


def projection(scenario, power, t, request):
    """The nearest feasible power, steps aside, by a solver; None if there is none."""
    low, high = intervals(scenario, power, t)
    u = cp.Variable(len(low))
    constraints = [u >= np.minimum(low, 0), u <= np.maximum(high, 0)]
    for chargers, least, most in groups(scenario.to_dict(), t):
        constraints += [
            cp.sum(u[chargers]) >= max(least, -1e3),
            cp.sum(u[chargers]) <= min(most, 1e3),
        ]
    constraints += [weights @ u <= room for weights, room in grid_rows(scenario.to_dict(), t)]
    cp.Problem(cp.Minimize(cp.sum_squares(u - request)), constraints).solve("HIGHS")
    return u.value
