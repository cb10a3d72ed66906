"""Size limits, checked before anything is allocated."""

from v2g_gym.errors import InputError

MAX_CHARGERS = 100_000
MAX_SLOTS = 50_000
MAX_ENVS = 100_000
MAX_FEEDERS = 50_000
MAX_GRID_LIMITS = 5_000
MAX_GRID_WEIGHTS = 2_000_000  # grid limits × chargers
MAX_LIMIT_CELLS = 50_000_000  # feeders and grid limits × slots
MAX_STATE_BYTES = 4 * 2**30
MAX_SCHEDULE_CELLS = 20_000_000  # chargers × slots of one solve
MAX_CAR_SLOTS = 10_000_000  # slots with a car plugged in, of one solve; under 1 GB a million
MAX_CVXPY_CAR_SLOTS = 4_000_000  # the same for CVXPY, which needs 4 GB a million
MAX_MAGNITUDE = 1e12  # of any number in a scenario, so that squares and sums stay finite


def check_limit_cells(limits: int, slots: int, days: int = 1) -> None:
    """`days` counts the days of a site that each have their own values of the limits."""
    if limits * slots * days > MAX_LIMIT_CELLS:
        raise InputError(
            f"{limits:,} feeders and grid limits over {slots:,} slots have "
            f"{limits * slots * days:,} values, above the size limit of {MAX_LIMIT_CELLS:,}; "
            "use fewer limits or fewer slots"
        )


def check_state_size(size_bytes: float, envs: int, chargers: int, slots: int) -> None:
    if size_bytes > MAX_STATE_BYTES:
        raise InputError(
            f"{envs:,} environments of {chargers:,} chargers and {slots:,} slots need about "
            f"{size_bytes / 2**30:,.0f} GiB, above the limit of {MAX_STATE_BYTES >> 30} GiB; "
            "use fewer of one of them"
        )
