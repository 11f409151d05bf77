from tests.support.vendors import flags_on, upstream

ADMIN = {"admin_key": "admin"}


async def test_the_overview_leaves_out_an_environment_that_a_reload_removes_meanwhile(
    start, stub, monkeypatch
):
    stub.document = flags_on("unleash", "a")
    kept = upstream("unleash", stub)
    removed = {"name": "removed", "vendor": "unleash", "url": stub.url, "token": "other"}
    edge = await start(kept, removed | {"frontend_keys": ["other-web"]}, server=ADMIN)
    monitoring = edge.edge.state.services.monitoring
    total_metrics = monitoring.total_metrics

    async def reload_and_sum():
        await edge.reload(kept, server=ADMIN)
        return await total_metrics()

    monkeypatch.setattr(monitoring, "total_metrics", reload_and_sum)
    answer = await edge.get("/admin/overview", "admin")

    assert answer.status == 200
    assert list(answer.json["environments"]) == ["main"]
