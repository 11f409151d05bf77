"""Backups in a real Redis cluster, and in moto's server, which stands in for S3."""

import subprocess
import sys
from contextlib import ExitStack

import botocore.session
import pytest
import redis
from botocore.exceptions import ClientError

from edge.config.foreign.unleash_edge import EDGE
from edge.config.model import BackupSettings
from edge.sync.backup.stores import open_store
from tests.support.redis import RedisServer
from tests.support.tools import eventually, free_port, running, wait_for_http
from tests.support.vendors import VENDORS, flags_on, upstream

pytestmark = [pytest.mark.slow, pytest.mark.on_all_versions]

EDGE_VARIABLES = {"UPSTREAM_URL": "http://127.0.0.1:1", "TOKENS": "*:development.secret"}
SLOTS = 16384


@pytest.fixture
async def cluster(tmp_path):
    """Three masters, with a password."""
    with ExitStack() as stack:
        nodes = [stack.enter_context(RedisServer(tmp_path)) for _ in range(3)]
        bus_ports = [free_port() for _ in nodes]
        clients = []
        for index, node in enumerate(nodes):
            await node.start(
                "cluster-enabled yes",
                f"cluster-port {bus_ports[index]}",
                f"cluster-config-file nodes-{node.port}.conf",
                "requirepass secret",
            )
            client = stack.enter_context(redis.Redis("127.0.0.1", node.port, password="secret"))
            slots = range(SLOTS * index // 3, SLOTS * (index + 1) // 3)
            client.execute_command("CLUSTER", "ADDSLOTS", *slots)
            client.execute_command("CLUSTER", "MEET", "127.0.0.1", nodes[0].port, bus_ports[0])
            clients.append(client)

        await eventually(
            lambda: all(client.cluster("info")["cluster_state"] == "ok" for client in clients)
        )
        yield nodes


@pytest.fixture(scope="module")
def s3_url():
    port = free_port()
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port]
    with running(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        wait_for_http(f"http://127.0.0.1:{port}/moto-api/", process)
        yield f"http://127.0.0.1:{port}"


@pytest.fixture
def bucket(s3_url, monkeypatch, tmp_path):
    """A new bucket, and AWS's usual variables for it."""
    variables = {
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": s3_url,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
    }
    for name, value in variables.items():
        monkeypatch.setenv(name, value)

    name = f"bucket-{free_port()}"
    botocore.session.get_session().create_client("s3").create_bucket(Bucket=name)
    return name


async def assert_a_restart_in_an_outage_serves(start, stub, vendor, backup):
    stub.document = flags_on(vendor, "a")
    first = await start(upstream(vendor, stub), backup=backup)
    await eventually(
        lambda: first.metric("edge_backup_operations_total", operation="write", result="ok")
    )

    await stub.stop()
    second = await start(upstream(vendor, stub), backup=backup)
    assert await second.enabled() == ["a"]
    assert (await second.status())["source"] == "backup"


def assert_no_write_is_lost(settings):
    store, other = open_store(settings), open_store(settings)
    for name in "abcdef":
        assert store.read(name) is None
        for stored in (None, b"theirs"):

            def change_while_another_writes(seen, name=name, stored=stored):
                assert seen == stored
                other.update(name, lambda old: (old or b"") + b"theirs")
                return b"ours"

            with pytest.raises(Exception, match=r"(?i)watch|another replica"):
                store.update(name, change_while_another_writes)
        assert store.read(name) == b"theirstheirs"


async def test_a_cluster_from_our_settings(start, stub, cluster):
    backup = {"redis_url": cluster[0].url, "redis_cluster": True, "redis_password": "secret"}
    await assert_a_restart_in_an_outage_serves(start, stub, "unleash", backup)


async def test_a_cluster_from_edges_settings_whose_first_node_is_gone(cluster):
    urls = [f"redis://:secret@127.0.0.1:{port}" for port in (free_port(), cluster[1].port)]
    variables = {"REDIS_MODE": "cluster", "REDIS_URL": ",".join(urls)}
    assert_no_write_is_lost(EDGE.load(EDGE_VARIABLES | variables).config.backup)


async def test_a_clusters_faults_say_what_to_change(cluster):
    url = cluster[0].url
    wrong_password = BackupSettings(redis_url=url, redis_cluster=True, redis_password="hunter22")
    with pytest.raises(Exception, match="redis_password") as failure:
        open_store(wrong_password).read("a")
    assert "hunter22" not in str(failure.value)

    as_if_single = open_store(BackupSettings(redis_url=url, redis_password="secret"))
    with pytest.raises(Exception, match="redis_cluster = true"):
        [as_if_single.read(name) for name in "abcdef"]


@pytest.mark.parametrize("vendor", VENDORS)
async def test_s3_from_our_settings(start, stub, bucket, s3_url, monkeypatch, vendor):
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1")
    backup = {"s3_bucket": bucket, "s3_url": s3_url}
    await assert_a_restart_in_an_outage_serves(start, stub, vendor, backup)


def test_s3_from_edges_settings(bucket):
    variables = {"S3_BUCKET_NAME": bucket, "S3_FORCE_PATH_STYLE": "true"}
    assert_no_write_is_lost(EDGE.load(EDGE_VARIABLES | variables).config.backup)


def test_s3s_faults_say_what_to_change(bucket, monkeypatch):
    with pytest.raises(Exception, match="NoSuchBucket; create the bucket"):
        open_store(BackupSettings(s3_bucket="absent")).read("a")

    store = open_store(BackupSettings(s3_bucket=bucket))
    with monkeypatch.context() as patch:
        patch.delenv("AWS_ACCESS_KEY_ID")
        with pytest.raises(Exception, match="no AWS credentials"):
            store.read("a")
    assert store.read("a") is None


@pytest.mark.parametrize(
    ("operation", "code"), [("GetObject", "AccessDenied"), ("PutObject", "NotImplemented")]
)
def test_s3_without_the_right_to_list_or_without_conditions(bucket, operation, code):
    """moto can be neither, so its first answer of that kind is replaced."""
    store = open_store(BackupSettings(s3_bucket=bucket))
    errors = [ClientError({"Error": {"Code": code}}, operation)]

    def fail_once(**_):
        if errors:
            raise errors.pop()

    store._client.meta.events.register(f"before-call.s3.{operation}", fail_once)
    store.update("a", lambda stored: b"first")
    assert (errors, store.read("a")) == ([], b"first")
