"""The same simple flag set in each vendor's form, for checks that hold on all of them."""

from tests.support import configcat, launchdarkly, unleash
from tests.support.fixtures import environment
from tests.support.stub import hydration

VENDORS = ["unleash", "launchdarkly", "configcat"]
STREAMING = ["unleash", "launchdarkly"]


def flags_on(vendor, *names):
    return {
        "unleash": unleash.document(*map(unleash.feature, names)),
        "launchdarkly": launchdarkly.state(*map(launchdarkly.flag, names)),
        "configcat": configcat.config(**{name: configcat.setting(True) for name in names}),
    }[vendor]


def whole_state(vendor, payload):
    return {"unleash": hydration, "launchdarkly": launchdarkly.put}[vendor](payload)


def upstream(vendor, stub, **settings):
    return environment(vendor=vendor, url=stub.url, **settings)
