"""What playing episodes as a batch saves in `evaluate`, as rows for the table of `speed.py`."""

from collections.abc import Iterator

from agents import load_policy
from baselines.evaluation.study import Study
from benchmarks.timing import Row, in_turns, timed

EPISODES, SINGLY = 100, 5


def rows() -> Iterator[Row]:
    """The rival is the charger network, the cheaper of ours, playing one episode at a time."""
    study = Study({name: load_policy(name) for name in ("agent", "untrained")}, 0, {})
    episodes = [study.episode(number) for number in range(EPISODES)]
    study.play("agent", episodes[:2])  # compiles

    def singly() -> float:
        seconds = timed(lambda: [study.play("untrained", [one]) for one in episodes[:SINGLY]])
        return seconds * EPISODES / SINGLY

    cases = {
        "`agent`": lambda: timed(lambda: study.play("agent", episodes)),
        "the charger network": lambda: timed(lambda: study.play("untrained", episodes)),
    }
    took = in_turns(cases | {"singly": singly}, 3)
    for name in cases:
        ratio = took["singly"] / took[name]
        measured = f"{took[name]:.1f} s, {ratio:.1f} × as fast as the charger network unbatched"
        yield f"{name} in {EPISODES} episodes of `evaluate`", measured, "≥ 10 ×", ratio >= 10


if __name__ == "__main__":
    for row in rows():
        print(*row, sep="; ")
