"""The network that all chargers share, and the torch twin of the step that trains it."""
