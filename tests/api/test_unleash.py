import json

import pytest

from tests.support.unleash import PRO, constraint, document, feature, report, rollout, variant, when

PAYING = {"id": 1, "name": "paying", "constraints": [constraint("plan", "IN", ["pro"])]}
FLAGS = document(
    feature("on", impressionData=True),
    feature("off", enabled=False),
    feature("pro", PRO),
    feature("team/a b", when(segments=[1]), project="other"),
    feature("split", rollout(100, variants=[variant("only", 1000, "json", '{"k":1}')])),
    segments=[PAYING, {"id": 2, "constraints": []}],
)


async def test_toggles_have_the_servers_shape(serve):
    edge = await serve(FLAGS)
    enabled = {"feature_enabled": True, "featureEnabled": True}
    payload = {"type": "json", "value": '{"k":1}'}
    assert (await edge.get("/api/frontend", "web")).json["toggles"] == [
        {
            "name": "on",
            "enabled": True,
            "variant": {"name": "disabled", "enabled": False, **enabled},
            "impressionData": True,
        },
        {
            "name": "split",
            "enabled": True,
            "variant": {"name": "only", "enabled": True, "payload": payload, **enabled},
            "impressionData": False,
        },
    ]
    everything = (await edge.get("/api/frontend/all", "web")).json["toggles"]
    disabled = {toggle["name"] for toggle in everything if not toggle["enabled"]}
    assert disabled == {"off", "pro", "team/a b"}
    assert (await edge.get("/api/frontend/features/team/a%20b?plan=pro", "web")).json[
        "enabled"
    ] is True
    assert await edge.code("/api/frontend/features/nope", "web") == 404


@pytest.mark.parametrize(
    "query",
    ["properties[plan]=pro", "properties%5Bplan%5D=pro", "properties%5bplan%5d=%70ro", "plan=pro"],
)
async def test_a_custom_field_in_a_query(serve, query):
    assert "pro" in await (await serve(FLAGS)).enabled(query)


@pytest.mark.parametrize("route", ["", "/all", "/features/f"])
async def test_one_context_gets_one_verdict_everywhere(serve, route):
    texts = {"userId": "u 1+é", "age": "30", "beta": "true", "list": "a,b", "a.b[c]": "v"}
    edge = await serve(
        document(
            feature("f", when(*(constraint(name, "IN", [text]) for name, text in texts.items())))
        )
    )
    query = (
        "userId=u+1%2B%C3%A9&properties%5Bage%5D=30&beta=true"
        "&properties%5Blist%5D=a%2Cb&properties%5Ba.b%5Bc%5D%5D=v"
    )
    context = {
        "userId": "u 1+é",
        "beta": True,
        "properties": {"age": 30.0, "list": ["a", "b"], "a.b[c]": "v", "n": None},
    }
    answers = [
        await edge.get(f"/api/frontend{route}?{query}", "web"),
        await edge.post(f"/api/frontend{route}", "web", {"context": context}),
        await edge.post(f"/api/frontend{route}", "web", context),
    ]
    enabled = [answer.json.get("toggles", [answer.json])[0]["enabled"] for answer in answers]
    assert enabled == [True] * 3


@pytest.mark.parametrize(
    ("body", "status", "advice"),
    [
        (b"", 200, ""),
        (b'{"context": null}', 200, ""),
        (b"{", 400, "not valid JSON"),
        (b"\xff", 400, "not valid JSON"),
        (b"[]", 400, "JSON object"),
        (b'{"context": 5}', 400, "must be an object"),
        (b'{"properties": "x"}', 400, "must be an object"),
    ],
)
async def test_any_body_gets_an_answer_or_a_clean_refusal(serve, body, status, advice):
    answer = await (await serve(FLAGS)).post("/api/frontend", "web", data=body)
    assert answer.status == status
    assert advice in answer.json.get("message", "")


async def test_rules_are_for_backend_keys_only(serve):
    edge = await serve(FLAGS)
    for path in ("/api/client/features", "/api/client/features/on"):
        statuses = [
            await edge.code(path, key) for key in (None, "wrong", "web", "mobile", "server")
        ]
        assert statuses == [401, 401, 403, 403, 200]
    assert "use a frontend" in (await edge.get("/api/frontend", "server")).json["message"]


async def test_rules_pass_through_with_the_segments_in_use(serve):
    edge = await serve(FLAGS)
    spec = {"Unleash-Client-Spec": "5.2.0"}
    rules = (await edge.get("/api/client/features", "server", spec)).json
    assert rules["features"] == sorted(FLAGS["features"], key=lambda it: it["name"])
    assert rules["segments"] == [PAYING]
    narrowed = (
        await edge.get("/api/client/features?namePrefix=o&project=default", "server", spec)
    ).json
    kept = ([flag["name"] for flag in narrowed["features"]], narrowed["segments"])
    assert kept == (["off", "on"], [])


async def test_an_sdk_that_predates_segments_gets_them_inlined(serve):
    edge = await serve(
        document(
            feature("a", when(segments=[1])), feature("b", when(segments=[9])), segments=[PAYING]
        )
    )
    rules = (await edge.get("/api/client/features", "server")).json
    assert [flag["strategies"] for flag in rules["features"]] == [
        [PRO],
        [when(constraint("userId", "IN", []))],
    ]


async def test_projects_never_leak_through_a_cache(serve):
    flags = document(*(feature(f"f{n}", project=f"p{n}") for n in (1, 2, 3)))
    frontend = [{"key": "A", "projects": ["p1", "p2"]}, "p3:development.B", "p3:development.C"]
    edge = await serve(
        flags, {"frontend_keys": frontend, "backend_keys": ["p3:development.S", "server"]}
    )
    seen = [
        await edge.enabled(key=key) for key in ("A", "p3:development.B", "A", "p3:development.C")
    ]
    assert seen == [["f1", "f2"], ["f3"], ["f1", "f2"], ["f3"]]
    assert await edge.code("/api/frontend/features/f3", "A") == 404
    assert len((await edge.get("/api/client/features", "server")).json["features"]) == 3
    assert "f1" not in (await edge.get("/api/client/features?project=p1", "p3:development.S")).text


@pytest.mark.parametrize(
    "bad", [report({"on": (-1, 0)}), report({"a\0": (1, 0)}), report({"on": (2**40, 0)}), {}, []]
)
async def test_a_report_that_would_harm_its_batch_is_refused(serve, bad):
    answer = await (await serve(FLAGS)).post(
        "/api/frontend/client/metrics", "web", data=json.dumps(bad)
    )
    assert answer.status == 400
    assert "cannot be read" in answer.json["message"]
