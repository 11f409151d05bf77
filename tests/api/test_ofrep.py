import jsonschema
import pytest
import yaml
from referencing import Registry
from referencing.jsonschema import DRAFT202012

from tests.support import configcat
from tests.support.fixtures import environment
from tests.support.launchdarkly import clause, flag, patch, put, state
from tests.support.tools import conformance

BULK = "/ofrep/v1/evaluate/flags"
LD = {"vendor": "launchdarkly"}
FLAGS = state(
    flag("team/pro", clause("plan", "in", "pro")),
    flag("org", clause("key", "in", "o1", contextKind="org")),
    flag("object", value={"a": [1]}),
    flag("text", value="t"),
    flag("valueless", on=False, offVariation=None),
    flag("broken", fallthrough={}),
    flag("hidden", browser=False),
)


@pytest.fixture
def validate():
    # The schema's value alternatives are a oneOf, of which the value-less one matches everything.
    files = {
        path.name: yaml.safe_load(path.read_text().replace("oneOf", "anyOf"))
        for path in conformance("ofrep").glob("*.yaml")
    }
    registry = Registry().with_resources(
        (name, DRAFT202012.create_resource(schema)) for name, schema in files.items()
    )

    def validate(path, answer):
        response = f"/paths/{path.replace('/', '~1')}/post/responses/{answer.status}"
        pointer = f"{response}/content/application~1json/schema"
        jsonschema.Draft202012Validator(
            {"$ref": f"openapi.yaml#{pointer}"}, registry=registry
        ).validate(answer.json)
        return answer.status

    return validate


async def test_replies_suit_the_schema(serve, validate):
    edge = await serve(FLAGS, LD)
    context = {"context": {"targetingKey": "u1"}}
    names = ["team/pro", "object", "text", "valueless", "broken", "hidden"]
    answers = [await edge.post(f"{BULK}/{name}", "Bearer web", context) for name in names]
    answers.append(await edge.post(f"{BULK}/text", "Bearer web", {"context": 5}))
    statuses = [validate(BULK + "/{key}", answer) for answer in answers]
    assert statuses == [200, 200, 200, 200, 400, 404, 400]
    assert answers[3].json == {"key": "valueless", "variant": "off", "reason": "DISABLED"}
    bulk = await edge.post(f"/{BULK}", json=context, headers={"X-API-Key": "web"})
    statuses = [
        validate(BULK, answer) for answer in (bulk, await edge.post(BULK, "web", data=b"{"))
    ]
    assert statuses == [200, 400]
    assert "hidden" not in bulk.text


async def test_a_context_with_a_kind_is_launchdarklys(serve):
    edge = await serve(FLAGS, LD)
    contexts = [
        {"kind": "org", "targetingKey": "o1"},
        {"kind": "multi", "targetingKey": "x", "org": {"key": "o1"}},
        {"targetingKey": "o1"},
        {},
    ]
    found = [
        (await edge.post(f"{BULK}/org", "web", {"context": context})).json["value"]
        for context in contexts
    ]
    assert found == [True, True, False, False]


async def test_the_etag_follows_the_results(serve):
    edge = await serve(FLAGS, LD)
    known = {
        "If-None-Match": (await edge.post(BULK, "web", {"context": {"plan": "free"}})).headers[
            "ETag"
        ]
    }
    statuses = [
        (await edge.post(BULK, "web", {"context": {"plan": plan}}, known)).status
        for plan in ("team", "pro")
    ]
    assert statuses == [304, 200]


async def test_a_float_keeps_its_fraction(serve):
    edge = await serve(configcat.config(rate={"t": 3, "v": {"d": 2}}), {"vendor": "configcat"})
    assert '"value":2.0,' in (await edge.post(f"{BULK}/rate", "web")).text


async def test_the_stream_is_advertised_to_public_keys_and_reveals_nothing_hidden(start, stub):
    stub.greeting = lambda _: put(FLAGS)
    keys = [{"key": "a&b", "prefixes": ["te"]}]
    edge = await start(
        environment(**LD, url=stub.url, frontend_keys=keys), server={"base_path": "/flags"}
    )
    assert "eventStreams" not in (await edge.post(f"/flags{BULK}", "server")).json
    (advertised,) = (await edge.post(f"/flags{BULK}", "a&b")).json["eventStreams"]
    async with (
        edge.stream(advertised["endpoint"]["requestUri"]) as events,
        edge.stream("/flags/all", "server") as backend,
    ):
        await backend.next()
        assert await events.next() == (None, {"type": "refetchEvaluation"})
        for hidden in (flag("object", version=2), flag("test-hidden", browser=False)):
            stub.push(patch(hidden))
            assert await backend.next()
            assert await edge.sent_nothing_to(events)
        stub.push(patch(flag("text", version=2)))
        assert await events.next() == (None, {"type": "refetchEvaluation"})
