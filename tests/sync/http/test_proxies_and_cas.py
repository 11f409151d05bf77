"""Forward proxies and CAs as clusters set them up, and what is said when they are wrong."""

import asyncio
import ssl
import subprocess
import sys
from datetime import UTC, datetime

import certifi
import pytest
import trustme
from click.testing import CliRunner

from edge.cli.commands import commands
from tests.support import forward_proxy
from tests.support.fixtures import environment
from tests.support.tools import eventually, free_port, program
from tests.support.unleash import document, feature
from tests.support.vendors import VENDORS, flags_on, upstream

new_proxy = forward_proxy.new_proxy
variables = forward_proxy.variables
pytestmark = pytest.mark.usefixtures("variables")

FLAGS = document(feature("a"))


@pytest.fixture
def ca(tmp_path):
    ca = trustme.CA()
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    ca.issue_cert("client").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    return ca


def server_tls(ca, name="127.0.0.1", **options):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    ca.issue_cert(name, **options).configure_cert(context)
    return context


@pytest.fixture
async def plain(new_stub):
    return await new_stub(FLAGS)


@pytest.fixture
async def secure(new_stub, ca):
    return await new_stub(FLAGS, server_tls(ca))


def https(stub):
    return f"https://127.0.0.1:{stub.port}"


@pytest.fixture
def outcome(start):
    """Gives the flags that an instance comes to serve, or else its first error."""

    async def outcome(url, **settings):
        edge = await start(environment(url=url, sync="poll"), upstream=settings, ready=False)

        async def flags_or_error():
            return await edge.error() or (await edge.code("/ready") == 200 and await edge.enabled())

        return await eventually(flags_or_error)

    return outcome


@pytest.mark.parametrize(
    ("no_proxy", "is_proxied"),
    [
        ("127.0.0.0/8", False),
        ("fd00::/8,127.0.0.1", False),
        ("[::1]:8080 .svc\t*.cluster.local, 127.0.0.1:{port} ", False),
        (".svc, *", False),
        ("fd00::/8", True),
        ("10.0.0.0/8,127.0.0.1:1,[,a:b,/,10.0.0.0/99", True),
    ],
)
async def test_no_proxy_in_the_forms_that_clusters_set(
    outcome, plain, new_proxy, variables, no_proxy, is_proxied
):
    proxy = await new_proxy(plain)
    variables(HTTP_PROXY=proxy.url, NO_PROXY=no_proxy.format(port=plain.port))
    assert await outcome(plain.url) == ["a"]
    assert bool(proxy.requests) == is_proxied


@pytest.mark.parametrize("vendor", VENDORS)
async def test_every_vendor_goes_through_a_proxy_that_has_no_scheme(
    start, stub, new_proxy, variables, vendor
):
    stub.document = flags_on(vendor, "a")
    proxy = await new_proxy(stub)
    variables(http_proxy=f" user:p%40ss@{proxy.address}", no_proxy="fd00::/8")
    edge = await start(upstream(vendor, stub))
    assert await edge.enabled() == ["a"]
    assert b"Proxy-Authorization: Basic dXNlcjpwQHNz" in proxy.requests[0]


@pytest.mark.parametrize(
    "unneeded",
    [
        {"ALL_PROXY": "socks5://127.0.0.1:{port}", "NO_PROXY": "127.0.0.1"},
        {"HTTPS_PROXY": "http://127.0.0.1:port"},
        {"SSL_CERT_FILE": "/absent.pem"},
        {"SSL_CERT_DIR": "/absent"},
    ],
    ids=lambda values: next(iter(values)),
)
async def test_a_variable_that_is_not_needed_stops_nothing(
    outcome, serve, plain, ca, variables, unneeded
):
    variables(**{name: value.format(port=plain.port) for name, value in unneeded.items()})
    assert await outcome(plain.url) == ["a"]

    edge = await serve(FLAGS, upstream={"client_cert": "own.pem"})
    probe = await asyncio.to_thread(CliRunner().invoke, commands, ["ready", "--url", edge.url])
    assert probe.exit_code == 0, probe.output


@pytest.mark.parametrize(
    ("value", "fault"),
    [
        ("socks5://user:secret@127.0.0.1:{port}", "names a SOCKS proxy"),
        ("ftp://user:secret@127.0.0.1:{port}", "must start with http://"),
        ("http://user:secret@127.0.0.1:port", "is not a proxy's URL"),
        ("http://user:secret@127.0.0.1:99999", "is not a proxy's URL"),
        ("http://localhost:{port}/secret@127.0.0.1:{port}", "is not a proxy's URL"),
        ("http://:{port}", "is not a proxy's URL"),
    ],
)
async def test_a_proxy_that_cannot_be_used_is_named(
    outcome, plain, variables, monkeypatch, caplog, value, fault
):
    monkeypatch.setitem(sys.modules, "socksio", None)
    variables(ALL_PROXY=value.format(port=plain.port))
    error = await outcome(plain.url)
    assert f"not set up to call {plain.url}: ALL_PROXY {fault}" in error
    assert "secret" not in error + caplog.text
    assert plain.seen == []


async def test_a_backup_is_served_in_spite_of_a_bad_variable(start, plain, variables, tmp_path):
    backup = {"directory": "backups"}
    await start(environment(url=plain.url), backup=backup)
    await eventually(lambda: list(tmp_path.glob("backups/*.json")))

    variables(HTTP_PROXY="http://127.0.0.1:port")
    edge = await start(environment(url=plain.url), backup=backup)
    assert await edge.enabled() == ["a"]
    assert "HTTP_PROXY" in await eventually(edge.error)


async def test_a_proxy_that_is_down_is_not_taken_for_the_upstream(outcome, plain, variables):
    variables(HTTP_PROXY=f"127.0.0.1:{free_port()}")
    error = await outcome(plain.url)
    assert error.startswith("the forward proxy for")
    assert error.endswith("check HTTP_PROXY")


@pytest.mark.parametrize(
    ("scheme", "status", "words"),
    [
        ("http", 407, "(it answered 407); check the user and password in ALL_PROXY"),
        ("https", 407, "(it answered 407); check the user and password in ALL_PROXY"),
        ("http", 403, "answered 403 (or the forward proxy in ALL_PROXY did)"),
        ("https", 403, "or list the upstream in NO_PROXY"),
    ],
)
async def test_a_proxy_that_refuses_is_named(
    outcome, plain, new_proxy, variables, scheme, status, words
):
    proxy = await new_proxy(plain)
    proxy.refusal = status
    variables(ALL_PROXY=proxy.url)
    assert words in await outcome(f"{scheme}://127.0.0.1:{plain.port}")


@pytest.mark.parametrize("is_tunnel", [False, True])
async def test_an_https_proxy_with_a_private_ca(outcome, plain, secure, new_proxy, ca, is_tunnel):
    context = server_tls(ca)
    ca.configure_trust(context)
    context.verify_mode = ssl.CERT_OPTIONAL
    proxy = await new_proxy(secure if is_tunnel else plain, context)
    url = https(secure) if is_tunnel else plain.url

    assert await outcome(url, proxy=proxy.url, ca_file="ca.pem", client_cert="own.pem") == ["a"]
    assert proxy.requests and not any(proxy.client_certificates)


async def test_an_error_says_whose_certificate_is_not_trusted(outcome, new_stub, new_proxy, ca):
    stranger = await new_stub(FLAGS, server_tls(trustme.CA()))
    proxy = await new_proxy(stranger, server_tls(ca))
    url = https(stranger)

    error = await outcome(url, proxy=proxy.url)
    assert error.startswith(f"the forward proxy for {url} has a certificate")
    error = await outcome(url, proxy=proxy.url, ca_file="ca.pem")
    assert error.startswith(f"{url} has a certificate")
    assert await outcome(url, proxy=proxy.url, verify_tls=False) == ["a"]


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"name": "other.test"}, "put a name that it is valid for in url"),
        ({"not_after": datetime(2001, 1, 1, tzinfo=UTC)}, "renew it"),
    ],
)
async def test_a_ca_is_not_advised_where_it_would_not_help(outcome, new_stub, ca, options, advice):
    stub = await new_stub(FLAGS, server_tls(ca, **options))
    assert advice in await outcome(https(stub), ca_file="ca.pem")


@pytest.mark.slow
async def test_a_ca_from_plain_openssl_commands(outcome, new_stub, tmp_path):
    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1")
    for command in (
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=ca -keyout ca.key -out ca.crt",
        "req -newkey rsa:2048 -nodes -subj /CN=flags -keyout own.key -out own.csr",
        "x509 -req -in own.csr -CA ca.crt -CAkey ca.key -set_serial 2 -extfile names -out own.crt",
    ):
        subprocess.run([program("openssl"), *command.split()], cwd=tmp_path, check=True)

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "own.crt", tmp_path / "own.key")
    stub = await new_stub(FLAGS, context)
    assert await outcome(https(stub), ca_file="ca.crt") == ["a"]


async def test_an_intermediate_ca_is_enough(outcome, new_stub, ca, tmp_path):
    intermediate = ca.create_child_ca()
    intermediate.cert_pem.write_to_path(tmp_path / "intermediate.pem")
    stub = await new_stub(FLAGS, server_tls(intermediate))
    assert await outcome(https(stub), ca_file="intermediate.pem") == ["a"]


@pytest.mark.parametrize("holder", ["system", "certifi"])
async def test_default_cas_are_trusted_unless_a_variable_replaces_them(
    outcome, secure, ca, variables, monkeypatch, tmp_path, holder
):
    if holder == "system":
        # The machine's own store is not a test's to change.
        monkeypatch.setattr(
            ssl.SSLContext, "set_default_verify_paths", lambda context: ca.configure_trust(context)
        )
    else:
        monkeypatch.setattr(certifi, "where", lambda: str(tmp_path / "ca.pem"))

    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    assert await outcome(https(secure), ca_file="other.pem") == ["a"]

    variables(SSL_CERT_FILE=tmp_path / "other.pem")
    assert "not trusted" in await outcome(https(secure))


@pytest.mark.parametrize("name", ["SSL_CERT_FILE", "SSL_CERT_DIR"])
async def test_a_ca_variable_that_names_nothing(outcome, secure, variables, name):
    variables(**{name: "/absent"})
    error = await outcome(https(secure))
    assert "not set up to call" in error and name in error

    assert await outcome(https(secure), ca_file="ca.pem") == ["a"]
    assert await outcome(https(secure), verify_tls=False) == ["a"]


async def test_one_good_ca_variable_is_enough(outcome, secure, variables, tmp_path):
    variables(SSL_CERT_FILE=tmp_path / "ca.pem", SSL_CERT_DIR="/absent")
    assert await outcome(https(secure)) == ["a"]

    variables(SSL_CERT_FILE="/absent.pem", SSL_CERT_DIR=tmp_path)
    assert "SSL_CERT_FILE must be readable" in await outcome(https(secure))


@pytest.mark.slow
async def test_a_list_of_ca_folders(outcome, secure, variables, tmp_path):
    subprocess.run([program("openssl"), "rehash", tmp_path], check=True)
    variables(SSL_CERT_DIR=f"/absent:{tmp_path}")
    assert await outcome(https(secure)) == ["a"]
