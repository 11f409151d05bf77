import os

import pytest
from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.support.fixtures", "tests.support.browser", "tests.support.unleash_server"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Tests talk to loopback only, so no forward proxy may get their calls.
for name in [
    name for name in os.environ if name.lower() in ("http_proxy", "https_proxy", "all_proxy")
]:
    del os.environ[name]


def pytest_addoption(parser):
    parser.addoption(
        "--forbid-skips", action="store_true", help="fail a test that would be skipped"
    )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--forbid-skips"):
        report.outcome, report.longrepr = "failed", f"skips are forbidden: {report.longrepr}"
    return report
