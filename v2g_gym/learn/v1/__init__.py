"""Version 1 of the learning views: its base policy, observation and reward."""
