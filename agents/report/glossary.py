"""What the report's problems, columns and baselines mean."""

from collections.abc import Iterable, Mapping

from baselines.evaluation.metrics import SERVED_WITHIN_KWH
from v2g_gym.model.costs import Cost
from v2g_gym.model.shipped_costs import SHIPPED

PROBLEMS = {
    "load_flattening": (
        "The aim is a level total load. J is in kW²·h and includes the base load's own square, "
        "so compare gaps and not ratios of costs."
    ),
    "user_friendly": (
        "The aim is each driver's own mix of cheap, early and gentle charging. J is a score, not "
        "money, and may be negative."
    ),
    "bill": "The aim is a low bill at the site's meter. J is in the currency of the site's prices.",
}

COLUMNS = {
    "95% interval": "Where the gap over very many such episodes probably lies.",
    "avoidable": "The most gap that a policy which cannot see departures could still remove.",
    "its 95% interval": "The interval of the avoidable gap.",
    "flattening": "The square of the total load (base load plus chargers), summed over time.",
    "degradation": "Battery wear: the square of each car's power, weighted.",
    "cost_saving": "The energy bought minus that sold, priced relative to the highest price.",
    "priority_charging": "The energy that cars are still waiting for, summed over time.",
    "battery_saving": "Battery wear: the square of each car's power, weighted.",
    "energy": "What the site pays for imports, minus what its exports earn.",
    "demand": "The demand charge: a price for each kW of the highest load above the previous peak.",
    "carbon": "The carbon price times the emissions of the imported energy.",
    "wear": "Battery wear: a price for each kWh discharged.",
    "shortfall": "rho times the kWh by which cars fall short of their targets.",
    "kWh short": "The energy missing from cars' targets when they leave or the episode ends.",
    "served": (
        f"The share of cars that come within {SERVED_WITHIN_KWH} kWh of their target, or within "
        "what one current step delivers in a slot. A car that stays past the episode's end is due "
        "a share of its energy, in proportion to the time."
    ),
    "mean peak kW": "The mean over episodes of the highest load, base load plus chargers.",
    "cars' bill": (
        "The price of what the cars charge, minus what their discharge earns, in the currency of "
        "the site's prices."
    ),
    "meter bill": (
        "What the whole site pays for energy and demand, in the same currency. It includes the "
        "base load, solar power and any site battery, but not wear, carbon or shortfall."
    ),
    "PV used": "The share of the solar energy that is used on the site and not exported.",
    "kg CO2": "The emissions of the imported energy.",
    "discharged kWh": "The energy taken out of cars.",
    "full cycles": "The energy into and out of each car over twice its capacity, summed over cars.",
    "ms/decision": "The time that the policy takes for one slot.",
    "worst car's kWh short": "What the worst-served car of an episode lacks.",
    "starts": "How often a car begins to charge.",
    "corrected kWh": "The energy by which the applied powers differ from the policy's requests.",
    "slots over a limit": "How often its requests, cut to each car's range, broke a shared limit.",
    "kWh over": "By how much they did. The environment corrects this before it applies them.",
    "most kW over": "The furthest that they did in any slot.",
}

POLICIES = {
    "optimal": "The best schedule within the limits, when the whole episode is known in advance.",
    "mpc_survival": (
        "The recommended baseline: model predictive control that allows for the cars to come and "
        "for uncertain departures."
    ),
    "mpc_expected": "Model predictive control that also plans for the cars it expects to come.",
    "mpc": "Model predictive control: optimises for the cars present, and again on any news.",
    "agent_rl": "A small network that reinforcement learning trained to correct valley filling.",
    "valley_filling": "Car by car, charges when the total load is lowest.",
    "cheapest_slots_first": "Each car charges in the cheapest slots of its stay.",
    "steady_rate": "Spreads each car's need evenly over its stay.",
    "earliest_deadline_first": "Full power within the limits, first to the car that leaves first.",
    "least_laxity_first": "Full power within the limits, first to the car that can wait least.",
    "round_robin": "Full power within the limits, to the cars in turn.",
    "as_late_as_possible": "Charges only when a car's departure demands it.",
    "uncontrolled": "Asks for full power from a car's arrival until it has its target.",
    "idle": "Never charges.",
    "random": "Asks for random powers.",
}


def own_term(cost: Cost) -> str:
    if not cost.shipped:
        return f"A term of the study's own, for {'the site' if cost.of == 'site' else 'each car'}."
    values = ", ".join(f"{key} = {value:g}" for key, value in cost.shipped.items() if key != "name")
    return f"{(SHIPPED[cost.name].__doc__ or '').splitlines()[0]} ({values})"


def explain(names: Iterable[str], meanings: Mapping[str, str]) -> dict[str, str]:
    return {name: meanings[name] for name in names if name in meanings}
