"""Compiled code on disk, with a small kernel of the tests' own."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import v2g_gym
from v2g_gym.kernel.linking import NEWEST

HELPER = """
from v2g_gym.kernel.jit import inline
FACTOR = 2
@inline
def scale(x):
    return FACTOR * x
"""
ENTRY = """
import helper
from v2g_gym.kernel.jit import entry
@entry
def run(x):
    return helper.scale(x) + 1
"""
USE = "import view; print(view.run(10))"


@pytest.fixture
def python(tmp_path):
    """Runs code in a new process, and gives its result and its number of compile notices."""
    (tmp_path / "helper.py").write_text(HELPER)
    (tmp_path / "view.py").write_text(ENTRY)
    plain = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}
    plain |= {"PYTHONPATH": str(Path(v2g_gym.__file__).parents[1]), "PYTHONDONTWRITEBYTECODE": "1"}

    def run(code, **variables):
        done = subprocess.run(
            [sys.executable, "-c", code],
            cwd=tmp_path,
            env=plain | variables,
            text=True,
            capture_output=True,
        )
        assert done.returncode == 0, done.stderr
        return int(done.stdout), done.stderr.count("v2g-gym: compiling view")

    return run


def test_files_that_change_under_an_open_process_leave_no_old_code(python):
    pull = f"import helper; open('helper.py', 'w').write({HELPER.replace('= 2', '= 3')!r});"
    assert python(pull + USE) == (21, 1)
    assert python(USE) == (31, 1)
    assert python(USE) == (31, 0)


@pytest.mark.parametrize(("kind", "left"), [("nbi", b""), ("nbc", b"\x80\x04garbage")])
def test_a_damaged_file_is_replaced(python, tmp_path, kind, left):
    python(USE)
    (stored,) = tmp_path.glob(f"__pycache__/*.{kind}")
    stored.write_bytes(left)
    assert python(USE) == (21, 1)
    assert stored.stat().st_size > len(left)


def test_works_where_no_cache_can_be_written(python, tmp_path):
    for blocked in ("__pycache__", "home"):  # files in their place, as root ignores permissions
        (tmp_path / blocked).touch()
    homeless = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    assert python(USE, **homeless) == (21, 1)


def test_an_older_numba_compiles_without_the_shortcut(python):
    code = "import numba; numba.__version__ = '0.0.0'; from v2g_gym.kernel import jit;"
    assert python(code + "assert 'pipeline_class' not in jit._INNER;" + USE) == (21, 1)


def test_a_newer_numba_gets_the_public_api_and_no_cache(python, tmp_path):
    code = "import numba; numba.__version__ = '0.999.0rc1'; from v2g_gym.kernel import jit;"
    assert python(code + "assert not {'_nrt', 'pipeline_class'} & set(jit._INNER);" + USE) == (
        21,
        1,
    )
    assert not list(tmp_path.glob("__pycache__/*.nb?"))


def test_pip_installs_no_newer_numba():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (numba,) = (line for line in project["dependencies"] if line.startswith("numba"))
    assert numba.endswith(f",<{NEWEST[0]}.{NEWEST[1] + 1}")


def test_a_part_is_announced_once_though_another_compiles_between(python, tmp_path):
    (tmp_path / "other.py").write_text(ENTRY)
    assert python("import view, other; view.run(1.5); other.run(1);" + USE) == (21, 1)
