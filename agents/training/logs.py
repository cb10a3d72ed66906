"""The CSV and TensorBoard logs of a run."""

import csv
import io
import logging
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from v2g_gym import InputError
from v2g_gym.files import write_text

log = logging.getLogger("v2g_gym")
Row = dict[str, float]


class Logs:
    def __init__(self, folder: Path, rows: list[Row]) -> None:
        """`rows` are those of the checkpoint; whatever a killed run logged after it is dropped."""
        self.folder, self.rows, self._warned = folder, rows, False
        purge_step = int(rows[-1]["steps"]) + 1 if rows else None
        self._board = SummaryWriter(str(folder / "tensorboard"), purge_step=purge_step)

    def add(self, row: Row) -> None:
        self.rows.append(row)
        for name, value in row.items():
            self._board.add_scalar(name, value, int(row["steps"]))
        self._board.flush()
        self._write_csv()

    def _write_csv(self) -> None:
        text = io.StringIO()
        writer = csv.DictWriter(text, list(dict.fromkeys(key for r in self.rows for key in r)))
        writer.writeheader()
        writer.writerows(self.rows)
        try:
            write_text(self.folder / "progress.csv", text.getvalue())
        except (OSError, InputError) as error:  # Windows refuses while a spreadsheet has it open
            if not self._warned:
                log.warning("progress.csv is not up to date, and training goes on: %s", error)
            self._warned = True

    def close(self) -> None:
        if self.rows:  # also for a run that was resumed only to catch up
            self._write_csv()
        self._board.close()
