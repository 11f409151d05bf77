"""Backups in Redis, alone, through Sentinel or as a cluster. It is imported only when used.

Each call opens a connection and closes it again. Calls are rare, about one a minute while nothing
changes. A connection that was kept would stay with the old master after a failover, and would
outlive a store that a reload has dropped.
"""

import logging
import ssl
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote, urlsplit

import redis
from redis.backoff import NoBackoff
from redis.cluster import ClusterNode, RedisCluster
from redis.exceptions import (
    AuthenticationError,
    NoPermissionError,
    RedisClusterException,
    RedisError,
)
from redis.retry import Retry

from edge.config.model import BackupSettings
from edge.sync.backup import redis_errors
from edge.sync.backup.redis_errors import RedisStoreError

log = logging.getLogger(__name__)

T = TypeVar("T")

TIMEOUT = 2
DEFAULT_PORT = 6379


class _Address(NamedTuple):
    host: str
    port: int


class _Login(NamedTuple):
    username: str | None
    password: str | None


class RedisStore:
    """A `Store` with a key for each backup."""

    def __init__(self, settings: BackupSettings) -> None:
        self._settings = settings
        self._url = urlsplit(settings.redis_url or "")
        self._database = int(self._url.path.removeprefix("/") or 0)
        self._logins = _logins(settings)
        self._sentinels = _Sentinels(settings) if settings.redis_sentinels else None

    def read(self, name: str) -> bytes | None:
        key = self._settings.redis_prefix + name
        data: bytes | None = self._call(lambda client: client.get(key))
        return data

    def update(self, name: str, change: Callable[[bytes | None], bytes]) -> None:
        key = self._settings.redis_prefix + name

        def write(client: Any) -> None:
            with client.pipeline(transaction=True) as transaction:
                # If another replica writes in between, this raises. The next attempt starts afresh.
                transaction.watch(key)
                data = change(transaction.get(key))
                transaction.multi()
                transaction.set(key, data)
                transaction.execute()

        self._call(write)

    def _call(self, operation: Callable[[Any], T]) -> T:
        """Connects to the master, with each login in turn until Redis takes one."""
        address = self._master()

        failures = []
        for login in self._logins:
            try:
                with self._connect(address, login) as client:
                    result = operation(client)
            except RedisError as error:
                failures.append(redis_errors.describe_for_master(error, self._settings))
                if isinstance(error, AuthenticationError | NoPermissionError):
                    continue
                break

            if failures:
                self._prefer(login)
            return result

        raise RedisStoreError(failures)

    def _connect(self, address: _Address, login: _Login) -> Any:
        if self._settings.redis_cluster:
            more_addresses = map(_parse_address, self._settings.redis_cluster_nodes)
            return _cluster_client(self._settings, [address, *more_addresses], login)
        return _client(self._settings, address, login, database=self._database)

    def _master(self) -> _Address:
        if self._sentinels:
            return self._sentinels.find_master()
        return _Address(unquote(self._url.hostname or ""), self._url.port or DEFAULT_PORT)

    def _prefer(self, login: _Login) -> None:
        """Or every call would begin with a failed login, which Redis records."""
        self._logins = _with_first(login, self._logins)
        log.warning(
            "backup.redis_url has one login, and backup.redis_username or redis_password another. "
            "Redis refuses one of them, so the other is used; remove the wrong one"
        )


class _Sentinels:
    """Finds the master. In some versions, the library's own class puts the password in errors."""

    def __init__(self, settings: BackupSettings) -> None:
        self._settings = settings
        # Not `hostname`, which is in lower case.
        self._master_name = urlsplit(settings.redis_url or "").netloc.rpartition("@")[2]
        self._last_master: _Address | None = None

        self._addresses = [_parse_address(sentinel) for sentinel in settings.redis_sentinels]

    def find_master(self) -> _Address:
        login = _Login(username=None, password=self._settings.redis_sentinel_password)

        failures = []
        for address in self._addresses:
            where = f"Sentinel {address.host}:{address.port}"
            try:
                with _client(self._settings, address, login) as client:
                    master = client.sentinel_masters().get(self._master_name)
            except RedisError as error:
                failures.append(f"{where}: {redis_errors.describe_for_sentinel(error)}")
                continue

            if master is None:
                failures.append(f"{where} knows no master by the name in backup.redis_url")
            elif master["is_sdown"]:
                failures.append(f"{where} says that the master is down")
            else:
                # Or every call would wait for a Sentinel that hangs.
                self._addresses = _with_first(address, self._addresses)
                self._last_master = _Address(master["ip"], master["port"])
                return self._last_master

        # A master works without its Sentinels, and one that has been demoted refuses to write.
        if self._last_master:
            return self._last_master
        raise RedisStoreError(failures)


def _logins(settings: BackupSettings) -> list[_Login]:
    """The settings' login, and then the URL's if it differs. Each fills the other's gaps."""
    url = urlsplit(settings.redis_url or "")
    url_username = unquote(url.username or "") or None
    url_password = unquote(url.password or "") or None

    first = _Login(settings.redis_username or url_username, settings.redis_password or url_password)
    second = _Login(url_username or first.username, url_password or first.password)
    return _with_first(first, [second])


def _parse_address(host_and_port: str) -> _Address:
    host, _, port = host_and_port.rpartition(":")
    return _Address(host.strip("[]"), int(port))


def _client(settings: BackupSettings, address: _Address, login: _Login, database: int = 0) -> Any:
    options = _connection_options(settings, login)
    return redis.Redis(host=address.host, port=address.port, db=database, **options)


def _cluster_client(settings: BackupSettings, addresses: list[_Address], login: _Login) -> Any:
    """Asks the first node that answers which node has which keys."""
    try:
        return RedisCluster(
            startup_nodes=[ClusterNode(host, port) for host, port in addresses],  # type: ignore[no-untyped-call]
            # Only the node that has this backup needs to be up.
            require_full_coverage=False,
            **_connection_options(settings, login),
        )
    except RedisClusterException as error:
        if isinstance(error.__cause__, RedisError):
            raise error.__cause__ from None
        raise RedisError(str(error)) from None


def _connection_options(settings: BackupSettings, login: _Login) -> dict[str, Any]:
    options: dict[str, Any] = {
        "username": login.username,
        "password": login.password,
        "socket_timeout": TIMEOUT,
        "socket_connect_timeout": TIMEOUT,
        # The caller tries again. Retries here would use up its time, and hide the cause.
        "retry": Retry(NoBackoff(), retries=0),
    }
    if not (settings.redis_url or "").startswith("rediss:"):
        return options

    options |= {"ssl": True, "ssl_ca_certs": settings.redis_ca_file, "ssl_check_hostname": True}
    if settings.redis_ca_file:
        # From Python 3.13 on, this refuses a CA made with OpenSSL's defaults, for lack of optional
        # extensions. The signatures, the dates and the host name are checked all the same.
        options["ssl_exclude_verify_flags"] = [ssl.VERIFY_X509_STRICT]
    return options


def _with_first(first: T, items: list[T]) -> list[T]:
    others = [item for item in items if item != first]
    return [first, *others]
