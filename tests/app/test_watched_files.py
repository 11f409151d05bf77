"""Files that change under a real process: keys, certificates and plug-ins."""

import asyncio
import ssl
import time

import aiohttp
import pytest
import trustme

from tests.support.fixtures import Caller, environment
from tests.support.tools import becomes, eventually, free_port, replace_text
from tests.support.unleash import PRO, document, feature


@pytest.fixture
def settings(stub):
    stub.document = document(feature("a"), feature("pro", PRO))
    return lambda **more: environment(url=stub.url, **more)


async def answers(ask, times=40):
    """From several connections, so that they spread over the workers."""
    return {str(answer) for answer in await asyncio.gather(*(ask() for _ in range(times)))}


@pytest.fixture
async def with_keys_file(launch_process, settings, tmp_path):
    (tmp_path / "keys").write_text("web\n")
    from_file = settings(frontend_keys_file="keys")
    del from_file["frontend_keys"]
    return await launch_process(from_file)


async def test_a_keys_file_that_is_being_rewritten_refuses_no_key(with_keys_file, tmp_path):
    edge = with_keys_file
    keys = tmp_path / "keys"
    # It is truncated again and again, so that it is never steady. Such a file is read all the same
    # after ten seconds, so a slow machine must do fewer rounds, and not take longer.
    until = time.monotonic() + 1
    while time.monotonic() < until:
        keys.write_text("")
        assert await edge.enabled() == ["a"]
        await asyncio.sleep(0.03)

    keys.write_text("web\nnew\n")
    await becomes(lambda: edge.enabled(key="new"), ["a"])
    assert "lost all" not in edge.log


async def test_losing_all_keys_is_logged(with_keys_file, tmp_path):
    edge = with_keys_file
    (tmp_path / "keys").write_text("")
    await becomes(edge.enabled, 401)
    assert "main: has lost all its frontend keys" in edge.log


async def test_the_listeners_certificate_is_taken_up_when_it_changes(
    launch_process, settings, tmp_path
):
    def issue():
        ca = trustme.CA()
        certificate = ca.issue_cert("127.0.0.1")
        replace_text(tmp_path / "key.pem", certificate.private_key_pem.bytes().decode())
        replace_text(tmp_path / "cert.pem", certificate.cert_chain_pems[0].bytes().decode())
        trust = ssl.create_default_context()
        ca.configure_trust(trust)
        return trust

    async def status(trust):
        try:
            return (await secure.get("/health", ssl=trust)).status
        except aiohttp.ClientError:
            return None

    old_trust, port = issue(), free_port()
    tls = {"tls_cert": "cert.pem", "tls_key": "key.pem", "tls_port": port}
    edge = await launch_process(settings(), server={"workers": 2, **tls})
    secure = Caller(edge.session, f"https://127.0.0.1:{port}")
    assert await answers(lambda: status(old_trust)) == {"200"}

    new_trust = issue()
    await becomes(lambda: answers(lambda: status(new_trust)), {"200"})

    # Half a renewal changes nothing, not even for a worker that starts meanwhile.
    replace_text(tmp_path / "key.pem", "not a key")
    await becomes(lambda: edge.metric("edge_config_reload_failed"), 1)
    await replace_workers(edge)
    assert await answers(lambda: status(new_trust)) == {"200"}


async def test_a_new_ca_file_is_taken_up_with_no_signal(launch_process, new_stub, tmp_path):
    ca = trustme.CA()
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    ca.issue_cert("127.0.0.1").configure_cert(context)
    stub = await new_stub(document(feature("a")), context)

    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
    source = environment(url=stub.url.replace("http", "https"))
    edge = await launch_process(source, upstream={"ca_file": "ca.pem"}, ready=False)
    await eventually(lambda: "not trusted" in edge.log)
    replace_text(tmp_path / "ca.pem", ca.cert_pem.bytes().decode())
    await edge.ready()


async def replace_workers(edge):
    listening = edge.log.count("(server.port)")
    workers = edge.workers()
    for worker in workers:
        worker.kill()
    await becomes(lambda: edge.log.count("(server.port)"), listening + len(workers))


@pytest.mark.parametrize("reference", ["plugin.py:enrich", "plugin:enrich"])
@pytest.mark.parametrize("changed", ["plugin.py", "plans.py"])
async def test_all_workers_run_the_same_plugin_code(
    launch_process, settings, tmp_path, reference, changed
):
    code = "from plans import PLAN\ndef enrich(context):\n    return {'plan': PLAN}\n"
    (tmp_path / "plugin.py").write_text(code)
    (tmp_path / "plans.py").write_text("PLAN = 'free'\n")
    edge = await launch_process(
        settings(enrichers=[reference]), server={"workers": 3}, variables={"PYTHONPATH": tmp_path}
    )

    with (tmp_path / changed).open("a") as file:
        file.write("PLAN = 'pro'\n")
    await replace_workers(edge)
    assert await answers(edge.enabled, times=200) == {"['a']"}

    assert await edge.hang_up()
    assert await answers(edge.enabled, times=200) == {"['a', 'pro']"}


async def test_a_plugin_that_exits_fails_only_the_reload(launch_process, settings, tmp_path):
    (tmp_path / "plugin.py").write_text("def enrich(context):\n    return {'plan': 'pro'}")
    edge = await launch_process(settings(enrichers=["plugin.py:enrich"]), server={"workers": 2})

    (tmp_path / "plugin.py").write_text("import sys\nsys.exit('no licence')")
    assert not await edge.hang_up()
    assert edge.process.poll() is None
    assert "SystemExit: no licence" in edge.log

    await replace_workers(edge)
    assert await answers(edge.enabled) == {"['a', 'pro']"}


async def test_a_plugins_thread_cannot_delay_the_exit(launch_process, settings, tmp_path):
    (tmp_path / "plugin.py").write_text(
        "import threading\n"
        "threading.Thread(target=threading.Event().wait, daemon=False).start()\n"
        "def enrich(context): pass"
    )
    edge = await launch_process(settings(enrichers=["plugin.py:enrich"]))
    edge.process.terminate()
    await becomes(edge.process.poll, 0)
