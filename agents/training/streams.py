"""Seeds of training, validation and the rest that can never be the same."""

PLAY, VALIDATION, EXAMPLES, SETTINGS, SAMPLING = range(5)
# NumPy reads this as [0, 256], a seed of training. Runs of format 1 keep it, to compare their gaps.
FORMAT_1_VALIDATION = (2**40,)


def stream(purpose: int, seed: int = 0, number: int = 0) -> tuple[int, ...]:
    """NumPy cuts seeds into 32-bit words and pads with zeros. No other seed has a fourth."""
    return seed, number, 0, purpose


def beside(seed: tuple[int, ...], purpose: int) -> tuple[int, ...]:
    """A stream for another purpose that goes with `seed`."""
    return *seed, purpose
