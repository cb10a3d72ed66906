"""Training agents. `run.py` is the loop; `learners.py` holds the algorithms and their defaults."""
