"""Resampling conserves energy and never bridges a gap."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from v2g_gym import InputError
from v2g_gym.data import coverage, read_load, resample

START = pd.Timestamp("2024-01-13", tz="UTC")


def at(minutes):
    return START + pd.to_timedelta(minutes, unit="min")


@given(
    st.lists(st.tuples(st.sampled_from([0, 0, 0, 10]), st.sampled_from([5, 15, 60])), min_size=1),
    st.sets(st.integers(-20, 300), min_size=2),
    st.integers(-30, 30),
)
def test_means_equal_those_taken_minute_by_minute(intervals, cuts, shift):
    gaps, lengths = np.array(intervals).T
    ends, cuts = np.cumsum(gaps + lengths), sorted(cuts)
    values, by_minute = np.cos(ends) * 100, {}
    for end, length, value in zip(ends, lengths, values, strict=True):
        by_minute |= dict.fromkeys(range(end - length + shift, end + shift), value)
    load = read_load(pd.DataFrame({"from": at(ends - lengths), "to": at(ends), "kW": values}))
    expected = [
        np.mean([by_minute.get(minute, np.nan) for minute in range(start, end)])
        for start, end in zip(cuts, cuts[1:], strict=False)
    ]
    means = resample(load, at(cuts), shift=pd.Timedelta(minutes=shift))
    np.testing.assert_allclose(means, expected, atol=1e-9)


def test_a_plain_series_shows_its_own_resolution():
    series = pd.Series(np.arange(9.0), at([0, 60, 120, 180, 195, 210, 225, 255, 270]))
    means = resample(series, at([0, 120, 180, 240, 270]))
    np.testing.assert_array_equal(means, [0.5, 2, 4.5, np.nan])
    assert coverage(series) == (START, at(285))


def test_a_series_made_from_a_result_does_not_inherit_its_resolution():
    load = read_load(pd.Series(2.0, at(np.arange(0, 240, 15)), name="kW"))
    assert resample(load.resample("h").mean(), at([0, 240])).tolist() == [2]


def test_late_stamps_are_not_gaps():
    series = pd.Series(3.0, at([0, 15.05, 29.98, 45.02, 60]))
    assert resample(series, at([0, 60])) == pytest.approx([3])


@pytest.mark.parametrize("edges", [at([0]), at([10, 0]), at([0, 10]).tz_localize(None)], ids=len)
def test_bad_edges(edges):
    with pytest.raises(InputError):
        resample(pd.Series(1.0, at([0, 60])), edges)
