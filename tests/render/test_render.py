import io
import sys

import gymnasium as gym
import numpy as np
import pytest

from tests.scenarios import small
from v2g_gym.render.viewer import Viewer

BATTERY = {"capacity_kwh": 100, "power_kw": 50}


def test_text_shows_each_car_and_the_site():
    scenario = small({}, {"departure": 1}, max_power_kw=50, price=(0.25, 1, 1, 1))
    env = gym.make("V2G-v0", scenario=scenario, render_mode="ansi")
    env.reset()
    env.step(np.array([1, -0.5]))
    text = " ".join(env.render().split())
    for shown in ("0: +10.0 50%", "1: -5.0 left", "15.0 kW", "to 50.0 kW", "0.25 per kWh", "01:00"):
        assert shown in text


def test_the_site_battery_is_no_car_in_the_text():
    scenario = small({}, {"stationary": True}, max_import_kw=25)
    env = gym.make("V2G-v0", scenario=scenario, render_mode="ansi")
    env.reset()
    env.step(np.array([1, -0.5]))
    text = " ".join(env.render().split())
    for shown in ("1 of 1 chargers in use", "batt.: -5.0 25%", "to 15.0 kW"):
        assert shown in text


@pytest.mark.parametrize(
    ("encoding", "prices"), [("utf-8", "▁▃▆█"), ("cp1252", "_:+#"), ("cp437", "_:+#")]
)
def test_text_can_be_printed_in_any_encoding(encoding, prices, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    env = gym.make("V2G-v0", scenario=small({}, price=(1, 2, 3, 4)), render_mode="ansi")
    env.reset()
    print(env.render(), flush=True)
    assert prices in sys.stdout.buffer.getvalue().decode(encoding)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "keywords",
    [{"chargers": 500}, {"site": "realistic", "battery": BATTERY}, {"scenario": small()}],
)
def test_frames_depend_on_the_state_alone(keywords):
    env = gym.make("V2G-v0", render_mode="rgb_array", **keywords)
    env.reset(seed=2)
    first = env.render()
    env.step(np.ones(env.action_space.shape))
    assert first.shape == (720, 1280, 3) and first.dtype == np.uint8
    assert not np.array_equal(env.render(), first)
    env.reset(seed=2)
    assert np.array_equal(env.render(), first)


def test_record_video(tmp_path):
    from moviepy import VideoFileClip

    env = gym.make("V2G-v0", slots=3, render_mode="rgb_array")
    env = gym.wrappers.RecordVideo(env, str(tmp_path / "videos"))
    env.reset(seed=0)
    for _ in range(3):
        env.step(np.ones(25))
    env.close()
    with VideoFileClip(next((tmp_path / "videos").glob("*.mp4"))) as clip:
        assert clip.size == [1280, 720] and round(clip.duration * clip.fps) == 4


def test_human_mode_draws_at_each_step(monkeypatch):
    drawn = []
    monkeypatch.setattr(Viewer, "render", lambda self: drawn.append(len(self.snapshot(0).total_kw)))
    env = gym.make("V2G-v0", render_mode="human")
    env.reset()
    env.step(np.ones(25))
    assert drawn == [0, 1]


def test_the_vector_env_renders_like_sync():
    both = [gym.make_vec("V2G-v0", 2, mode, slots=3, render_mode="ansi") for mode in (None, "sync")]
    for envs in both:
        envs.reset(seed=0)
    for _ in range(6):
        for envs in both:
            envs.step(np.ones((2, 25)))
        assert both[0].render() == both[1].render()
