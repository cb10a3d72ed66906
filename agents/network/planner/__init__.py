"""The network of the shipped agent: forecast the cars to come, plan coarsely, correct the plan.

`forecast.py`, `survival.py` and `net.py` learn. `plan.py` poses the plan, and `kernel/` finds it.
"""
