"""The compiled core: one step, written once for a batch of environments. Start at `step.py`."""
