"""An instance with an overrides file."""

import pytest

from edge.sync.sources.watch import stamps_of
from tests.support.tools import eventually, replace_text
from tests.support.vendors import STREAMING, upstream, whole_state


class OverridesFile:
    def __init__(self, path):
        self.path = path
        self.setting = {"overrides": str(path)}
        path.write_text("{}")

    def write(self, text):
        replace_text(self.path, text)

    async def apply(self, text, edge, name="main"):
        """Returns once the instance has put this very text into service."""
        overrider = edge.edge.sync._syncs[name].overrider
        self.write(text)
        await eventually(lambda: overrider._published_reading.stamps == stamps_of([self.path]))


@pytest.fixture
def overrides(tmp_path):
    return OverridesFile(tmp_path / "overrides.yaml")


@pytest.fixture
def start_overridden(start, stub, overrides):
    """The instance's `override` writes the file, and its `publish` changes the stub's flags."""

    async def start_overridden(vendor, payload, text="{}", *, tables=None, **settings):
        overrides.write(text)
        stub.document = payload
        if vendor in STREAMING:
            stub.greeting = lambda _: whole_state(vendor, stub.document)
        environment = upstream(vendor, stub, **overrides.setting, **settings)
        edge = await start(environment, server={"admin_key": "admin"}, **(tables or {}))

        async def publish(new_payload):
            served = edge.edge.state.environments["main"]
            before = served.snapshot
            stub.document = new_payload
            if vendor in STREAMING:
                stub.push(whole_state(vendor, new_payload))
            await eventually(lambda: served.snapshot is not before)

        edge.environment = environment
        edge.publish = publish
        edge.override = lambda text: overrides.apply(text, edge)
        return edge

    return start_overridden


async def values_for(edge, user="u1", **attributes):
    """Each flag's value, by OFREP."""
    context = {"targetingKey": user, **attributes}
    answer = await edge.post("/ofrep/v1/evaluate/flags", "web", {"context": context})
    return {flag["key"]: flag.get("value") for flag in answer.json["flags"]}
