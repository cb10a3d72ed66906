"""Released import paths and attributes lead to the very objects at the new ones."""

import importlib
import pickle
import subprocess
import sys

import pytest

import v2g_gym
from v2g_gym.moved import MOVED


def found(path):
    module, _, name = path.partition(":")
    module = importlib.import_module(module)
    return getattr(module, name) if name else module


@pytest.mark.parametrize("old", MOVED)
def test_an_old_name_is_the_new_one(old):
    assert found(old) is found(MOVED[old])


def test_old_paths_work_as_attributes_in_a_new_process():
    code = "import v2g_gym; print(v2g_gym.simulate.simulate.__name__); from v2g_gym import batch"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "simulate\n"


def test_a_pickle_finds_a_class_at_its_old_path():
    assert pickle.loads(b"cv2g_gym.layout\nLayout\n.") is v2g_gym.Layout


def test_other_names_stay_unknown():
    assert not hasattr(v2g_gym, "nothing")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("v2g_gym.nothing")
