import re
import shlex
import tomllib

import pytest

from agents.cli import main
from v2g_gym.data import read_load, read_prices, read_sessions

READERS = {"sessions": read_sessions, "prices": read_prices}
SETTING = re.compile(r'\b(?:set|as in|with) (\w+) = (\{.*?\}|\[.*?"\]|".*?"|\w+)')


@pytest.fixture
def save(tmp_path):
    """Write lines of text, or bytes, to a file and return its path."""

    def write(*lines, name="export.csv", encoding="utf-8", end="\n"):
        raw = lines[0] if isinstance(lines[0], bytes) else (end.join(lines) + end).encode(encoding)
        (tmp_path / name).write_bytes(raw)
        return tmp_path / name

    return write


@pytest.fixture
def v2g(capsys):
    """Run a command, and return its status, output and errors."""

    def run(command):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(command))
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def follow(v2g):
    """Paste the first setting of each message or note, then read the printed table.

    `knows` has what only the user can know. Each is used only if a message offers it.
    """

    def run(path, timezone="UTC", **knows):
        options = {"timezone": f"--timezone {timezone}"}
        for _ in range(6):
            command = f"inspect {shlex.quote(path.as_posix())} {' '.join(options.values())}"
            status, out, err = v2g(command)
            report, _, lines = out.partition("# For a site file in this folder:")
            text = err.partition("\nGive a setting")[0] if status else report
            if kind := re.search(r"--kind \w+", text):
                options["kind"] = kind[0]
            elif setting := SETTING.search(text):
                key, value = setting.groups()
                if key in knows:
                    assert (value := f'"{knows[key]}"') in text
                options[key] = "--set " + shlex.quote(f"{key} = {value}")
            else:
                assert status == 0, err
                ((table, settings),) = tomllib.loads(lines).items()
                return table, READERS.get(table, read_load)(settings.pop("file"), **settings)
        pytest.fail(f"the advice goes in circles: {text}")

    return run
