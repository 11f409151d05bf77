"""Calls that fail through no fault of the upstream."""

import resource
import socket
import ssl
from contextlib import contextmanager

import pytest
import trustme

from edge.config.build import Builder
from edge.errors import SyncError
from edge.sync.http.client import UpstreamClient
from edge.vendors.base import Call
from tests.support import forward_proxy
from tests.support.fixtures import environment
from tests.support.unleash import document

variables = forward_proxy.variables
pytestmark = pytest.mark.usefixtures("variables")


@pytest.fixture
async def secure(new_stub, tmp_path):
    ca = trustme.CA()
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    ca.issue_cert("127.0.0.1").configure_cert(context)
    return await new_stub(document(), context)


def https(stub):
    return f"https://127.0.0.1:{stub.port}"


@pytest.fixture
async def client(tmp_path, stub):
    tables = {"environments": [environment(url=stub.url)]}
    client = UpstreamClient(Builder(tmp_path).config(tables))
    yield client
    await client.close()


async def test_a_ca_file_that_has_gone_is_named_and_looked_for_again(secure, tmp_path):
    tables = {"environments": [environment(url=secure.url)], "upstream": {"ca_file": "ca.pem"}}
    client = UpstreamClient(Builder(tmp_path).config(tables))

    (tmp_path / "ca.pem").rename(tmp_path / "away")
    with pytest.raises(SyncError, match=r"not set up to call .* upstream\.ca_file must be"):
        await client.fetch(Call(https(secure)))

    (tmp_path / "away").rename(tmp_path / "ca.pem")
    assert (await client.fetch(Call(https(secure)))).status == 200
    await client.close()


@pytest.mark.parametrize(
    ("call", "fault"),
    [
        (Call("http://127.0.0.1:99999"), "url has no valid host and port"),
        (Call("http://127.0.0.1:{port}", {"Authorization": "a\nb"}), "token or upstream.headers"),
    ],
)
async def test_a_call_that_cannot_be_sent_is_not_the_upstreams_fault(client, stub, call, fault):
    with pytest.raises(SyncError, match=f"not set up to call .*{fault}"):
        await client.fetch(Call(call.url.format(port=stub.port), call.headers))


@contextmanager
def no_descriptors():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    # The three standard streams use these up.
    resource.setrlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


async def test_a_lack_of_descriptors_is_named(client, stub, secure, variables, tmp_path):
    variables(SSL_CERT_FILE=tmp_path / "ca.pem", SSL_CERT_DIR=tmp_path)
    await client.fetch(Call(stub.url))

    # The first fails on its socket, and the second on its CA file.
    for url in (f"http://127.0.0.1:{secure.port}", https(secure)):
        with pytest.raises(SyncError, match="no file descriptor left"), no_descriptors():
            await client.fetch(Call(url))
    assert (await client.fetch(Call(https(secure)))).status == 200


async def test_a_lookup_that_fails_for_lack_of_descriptors(client, stub, monkeypatch):
    def fail(*_arguments, **_options):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    await client.fetch(Call(stub.url))
    monkeypatch.setattr(socket, "getaddrinfo", fail)
    call = Call(f"http://localhost:{stub.port}")
    with pytest.raises(SyncError, match="cannot be reached"):
        await client.fetch(call)
    with pytest.raises(SyncError, match="no file descriptor left"), no_descriptors():
        await client.fetch(call)
