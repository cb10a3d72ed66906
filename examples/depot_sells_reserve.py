"""A depot that sells frequency reserve. Run: python examples/depot_sells_reserve.py [DAYS].

The grid operator pays for each kW by which a van could change its power in either direction.
"""

import sys
from typing import Any

import gymnasium as gym

from baselines import evaluate, make_policy

# Assumed prices for each kW and hour. Reserve is sold in blocks of four hours.
reserve_price = {"daily": {"00:00": 0.06, "04:00": 0.01, "20:00": 0.02}}
depot: dict[str, Any] = {"site": "depot", "chargers": 5, "problem": "bill", "slot_minutes": 60}
depot |= {"demand_charge": 0, "series": {"reserve_price": reserve_price}}

# This MPC was made for the bill alone. It is paid for the headroom that it happens to leave.
bill_only = make_policy("mpc_survival", gym.make("V2G-v0", **depot))
policies: dict[str, Any] = {"plans for reserve": "mpc_survival"}
policies["ignores reserve"] = lambda observation: bill_only(observation)

days = int(sys.argv[1]) if len(sys.argv) > 1 else 30
result = evaluate(policies, episodes=days, costs=["frequency_reserve"], **depot)
for name in ("optimal", *policies, "uncontrolled"):
    print(f"{name} earns {-result[name]['terms']['frequency_reserve']:.2f} a day from reserve.")
print(result)
