"""The CSV and TensorBoard logs of a run."""

import csv
import io
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from v2g_gym.files import write_text

Row = dict[str, float]


class Logs:
    def __init__(self, folder: Path, rows: list[Row]) -> None:
        """`rows` are those of the checkpoint; whatever a killed run logged after it is dropped."""
        self.folder, self.rows = folder, rows
        purge_step = int(rows[-1]["steps"]) + 1 if rows else None
        self._board = SummaryWriter(str(folder / "tensorboard"), purge_step=purge_step)

    def add(self, row: Row) -> None:
        self.rows.append(row)
        for name, value in row.items():
            self._board.add_scalar(name, value, int(row["steps"]))
        self._board.flush()
        text = io.StringIO()
        writer = csv.DictWriter(text, list(dict.fromkeys(key for r in self.rows for key in r)))
        writer.writeheader()
        writer.writerows(self.rows)
        write_text(self.folder / "progress.csv", text.getvalue())

    def close(self) -> None:
        self._board.close()
