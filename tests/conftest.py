import traceback
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from v2g_gym.errors import MissingExtraError

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = [ROOT / name for name in ("v2g_gym", "baselines", "agents")]
# The modules that only an extra installs.
OPTIONAL = {
    *("torch", "stable_baselines3", "safetensors", "tensorboard", "pettingzoo", "supersuit"),
    *("dask", "distributed", "minari", "moviepy", "pandapower", "acnportal"),
}

PATIENT = {"max_examples": 40, "deadline": None, "suppress_health_check": [HealthCheck.too_slow]}
settings.register_profile("quick", derandomize=True, database=None, **PATIENT)
settings.register_profile("random", derandomize=False, print_blob=True, **PATIENT)
settings.load_profile("quick")  # `make test-random` chooses the other


@pytest.fixture(scope="session")
def shared():
    """The folder of real data files and site files beside the checkout."""
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the real data files (../shared/data) are not beside this checkout")
    return folder


def missing_extra(error):
    """The module of an extra that a test asked for and did not find, or None.

    If one of our functions imports such a module without `require_extra`, the test still fails,
    because a user would get a traceback there.
    """
    if isinstance(error, MissingExtraError):
        return str(error).split()[0]
    if not isinstance(error, ModuleNotFoundError) or error.name not in OPTIONAL:
        return None
    for frame in traceback.extract_tb(error.__traceback__):
        is_import = frame.name in ("<module>", "exec_module")
        if not is_import and any(map(Path(frame.filename).is_relative_to, PACKAGES)):
            return None
    return error.name


def skip_without_extra(report, error, place):
    if report.failed and (module := missing_extra(error) or missing_extra(error.__cause__)):
        report.outcome, report.longrepr = "skipped", (str(place), 1, f"it needs {module}")


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    if report.failed:
        skip_without_extra(report, report.call.excinfo.value, collector.path)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if call.excinfo is not None:
        skip_without_extra(report, call.excinfo.value, item.path)
    return report
