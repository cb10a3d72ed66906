"""Finding the seeds in a folder of `v2g train`. This needs no PyTorch."""

from pathlib import Path

from v2g_gym.files import PathLike


def seed_folders(folder: PathLike) -> list[Path]:
    """The folder of each seed, in the order of their numbers. A run of one seed is its own."""
    found = (path for path in Path(folder).glob("seed-*") if path.is_dir())
    return sorted(found, key=lambda path: (len(path.name), path.name)) or [Path(folder)]
