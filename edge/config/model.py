"""Every setting, with its type and default. docs/settings.md says what each is for."""

import os
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

KIB = 1024
MIB = 1024 * KIB

SECRET = "secret"
"""Marks a setting that is never shown, and that `<name>_file` can give instead."""
PATH = "path"
"""Marks a setting that is relative to the config file."""
CODE = "code"
"""Marks a setting that names a function, in a file that is relative to the config file."""

# The kinds of value. In an error, a description completes the sentence "<setting> must be ...".

Port = Annotated[int, Meta(ge=0, le=65535, description="a whole number from 0 to 65535")]
Count = Annotated[int, Meta(ge=1, description="a whole number, 1 or more")]
WorkerCount = Annotated[int, Meta(ge=1, le=256, description="a whole number from 1 to 256")]
Seconds = Annotated[float, Meta(gt=0, le=10**8, description="a number of seconds above 0")]
Share = Annotated[float, Meta(gt=0, le=1, description="a number above 0, up to 1")]
Delay = Annotated[float, Meta(ge=0, le=3600, description="a number of seconds from 0 to 3600")]

Name = Annotated[
    str,
    Meta(
        pattern=r"^[^\x00-\x1f\x7f]{1,100}\Z",
        description="one line of up to 100 characters",
    ),
]
Secret = Annotated[
    str,
    Meta(
        pattern=r"^[!-~]([ -~]*[!-~])?\Z",
        description="printable ASCII text, not empty",
    ),
    SECRET,
]
NotEmpty = Annotated[str, Meta(min_length=1, description="text in quotes, not empty")]
FilePath = Annotated[str, Meta(min_length=1, description="a path"), PATH]
Function = Annotated[
    str,
    Meta(
        pattern=r"^.+:\w+\Z",
        description='"file.py:function" or "module:function"',
    ),
    CODE,
]

Url = Annotated[
    str,
    Meta(
        pattern=r"^(?i:https?)://[^\s/?#]+[^\s?#]*\Z",
        description="an http(s):// address with no space, ? or #",
    ),
]
RedisUrl = Annotated[
    str,
    Meta(
        pattern=r"^rediss?://[^\s/?]+(/[0-9]*)?\Z",
        description="redis:// or rediss://host:port/db",
    ),
]
Bucket = Annotated[
    str, Meta(pattern=r"^(arn:\S+|[\w.-]+)\Z", description="a bucket's name, with no s3:// or /")
]
HostAndPort = Annotated[str, Meta(pattern=r"^\S+:[0-9]{1,5}\Z", description='"host:port"')]
HeaderName = Annotated[
    str,
    Meta(
        pattern=r"^[A-Za-z0-9_-]+\Z",
        description="the name of an HTTP header",
    ),
]
Query = Annotated[
    str,
    Meta(
        pattern=r"^[^\s#?]+\Z",
        description='a query, such as "namePrefix=shop"',
    ),
]
BasePath = Annotated[
    str,
    Meta(
        pattern=r"^[A-Za-z0-9._~/-]*\Z",
        description='a path, such as "/flags"',
    ),
]
AttributeType = Literal["text", "number", "boolean", "date"]


class Settings(Struct, frozen=True, kw_only=True):
    """The base of every table in the config."""


class ServerSettings(Settings, frozen=True, kw_only=True):
    """`[server]`: where Flag Edge listens, whom it answers, and how it logs and stops."""

    host: str | None = None
    port: Port = 3063
    workers: WorkerCount = 1
    base_path: BasePath = ""

    admin_key: Secret | None = None
    ops_host: str | None = None
    ops_port: Port | None = None
    public_status: bool = False

    tls_cert: FilePath | None = None
    tls_key: FilePath | None = None
    tls_port: Port | None = None

    allow_list: tuple[str, ...] = ()
    deny_list: tuple[str, ...] = ()
    disabled_routes: tuple[str, ...] = ()
    mimic: Literal["unleash-edge", "unleash-proxy", "ld-relay", "configcat-proxy"] | None = None

    log_format: Literal["text", "json"] = "text"
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    access_log: bool = False

    key_header: HeaderName = "Authorization"
    allowed_origins: tuple[str, ...] = ()
    allow_credentials: bool = False
    trusted_proxies: tuple[str, ...] = ()

    keepalive_timeout: Seconds = 620
    stall_timeout: Seconds = 20
    heartbeat_interval: Seconds = 20
    drain_delay: Delay = 4
    drain_timeout: Seconds = 5


class Limits(Settings, frozen=True, kw_only=True):
    """`[limits]`: how much a caller or an upstream can make Flag Edge read, hold or do."""

    request_line_bytes: Count = 32 * KIB
    header_bytes: Count = 64 * KIB
    context_bytes: Count = 256 * KIB
    context_depth: Count = 32
    usage_bytes: Count = 16 * MIB
    document_bytes: Count = 128 * MIB
    token_checks: Count = 20
    cached_tokens: Count = 10_000
    streams: Count = 50_000
    usage_queue_bytes: Count = 32 * MIB


class UpstreamSettings(Settings, frozen=True, kw_only=True):
    """`[upstream]`: how calls to the vendors' servers are made, for every environment."""

    app_name: Name = "flag-edge"
    instance_id: Name | None = None
    key_header: HeaderName = "Authorization"
    connect_timeout: Seconds = 5
    timeout: Seconds = 30
    headers: dict[HeaderName, Secret] = field(default_factory=dict)
    proxy: Url | None = None
    verify_tls: bool = True
    ca_file: FilePath | None = None
    client_cert: FilePath | None = None
    client_key: FilePath | None = None


class BackupSettings(Settings, frozen=True, kw_only=True):
    """`[backup]`: where the last good flags are kept, for a start while the upstream is down."""

    directory: FilePath | None = None
    redis_url: RedisUrl | None = None
    redis_username: str | None = None
    redis_password: Secret | None = None
    redis_ca_file: FilePath | None = None
    redis_sentinels: tuple[HostAndPort, ...] = ()
    redis_sentinel_password: Secret | None = None
    redis_cluster: bool = False
    redis_cluster_nodes: tuple[HostAndPort, ...] = ()
    redis_prefix: str = "flag-edge:"

    s3_bucket: Bucket | None = None
    s3_prefix: str = "flag-edge/"
    s3_url: Url | None = None
    s3_path_style: bool = False


class KeySettings(Settings, frozen=True, kw_only=True):
    """A key that SDKs send, and the projects or flags that it is limited to, if any."""

    key: Secret
    projects: tuple[str, ...] = ()
    flags: tuple[str, ...] = ()
    prefixes: tuple[str, ...] = ()


class AttributeSettings(Settings, frozen=True, kw_only=True):
    """How one attribute that the rules read is filled in, before a context is evaluated."""

    source: str | None = field(default=None, name="from")
    type: AttributeType | None = None
    default: str | bool | int | float | list[str] | None = None
    value: str | bool | int | float | list[str] | None = None
    clock: bool = False
    header: HeaderName | None = None


class BorrowSettings(Settings, frozen=True, kw_only=True):
    """The flags that an environment serves from another."""

    lender: Name = field(name="from")
    flags: tuple[NotEmpty, ...] = ()
    prefixes: tuple[NotEmpty, ...] = ()


VendorName = Literal["unleash", "launchdarkly", "configcat"]


class EnvironmentSettings(Settings, frozen=True, kw_only=True):
    """`[[environments]]`: one set of flags, where it comes from, and which keys may read it."""

    name: Name
    vendor: VendorName

    url: Url | None = None
    stream_url: Url | None = None
    events_url: Url | None = None
    goals_url: Url | None = None
    token: Secret | None = None
    more_tokens: tuple[Secret, ...] = ()
    spare_tokens: tuple[Secret, ...] = ()
    app_name: Name | None = None
    query: Query | None = None

    validate_tokens: bool = True
    token_recheck_interval: Seconds = 300

    file: FilePath | None = None
    sync: Literal["auto", "stream", "poll"] = "auto"
    poll_interval: Seconds = 15
    stream_idle_timeout: Seconds | None = None
    usage_interval: Seconds | None = None
    max_age: Seconds | None = None
    forward_usage: bool = True

    secure_mode: bool = False
    secure_mode_keys: tuple[Secret, ...] = ()
    secure_mode_vendor: VendorName | None = None
    data_governance: Literal["global", "eu"] | None = None
    public_rules: bool = False

    sdk_redis_prefix: Name | None = None
    big_segments_stale_after: Seconds | None = None

    webhook_secret: Secret | None = None
    webhook_max_age: Seconds = 300
    refresh_interval: Seconds = 5

    attributes: dict[str, AttributeSettings] = field(default_factory=dict)
    strategies: dict[str, Function] = field(default_factory=dict)
    enrichers: tuple[Function, ...] = ()

    toggles_like_unleash: bool = False
    borrow: BorrowSettings | None = None
    compare_with: Name | None = None
    compare_share: Share | None = None

    allowed_origins: tuple[str, ...] = ()
    frontend_keys: tuple[KeySettings, ...] = ()
    mobile_keys: tuple[KeySettings, ...] = ()
    backend_keys: tuple[KeySettings, ...] = ()

    @property
    def tokens(self) -> tuple[str, ...]:
        """Every upstream token. There is none if the flags come from a file."""
        if not self.token:
            return ()
        return (self.token, *self.more_tokens)

    @property
    def signing_keys(self) -> tuple[str, ...]:
        """The keys that a server-side SDK may hold, and so may sign a context with."""
        backend_keys = tuple(key.key for key in self.backend_keys)
        return self.tokens + backend_keys + self.secure_mode_keys

    @property
    def has_projects(self) -> bool:
        return self.vendor == "unleash"

    @property
    def has_plugins(self) -> bool:
        return bool(self.strategies or self.enrichers)

    @property
    def keys(self) -> dict[str, tuple[KeySettings, ...]]:
        """The listed keys, by role."""
        return {
            "frontend": self.frontend_keys,
            "mobile": self.mobile_keys,
            "backend": self.backend_keys,
        }


class Config(Settings, frozen=True, kw_only=True):
    """All the settings in force. It is immutable: a reload makes a new one."""

    server: ServerSettings = field(default_factory=ServerSettings)
    limits: Limits = field(default_factory=Limits)
    upstream: UpstreamSettings = field(default_factory=UpstreamSettings)
    backup: BackupSettings = field(default_factory=BackupSettings)
    environments: tuple[EnvironmentSettings, ...] = ()

    def lender_of(self, borrower: EnvironmentSettings) -> EnvironmentSettings | None:
        for environment in self.environments:
            if borrower.borrow and borrower.borrow.lender == environment.name:
                return environment
        return None

    @property
    def certificate_files(self) -> list[Path]:
        """Every certificate, key and CA file. Each is taken up again when it changes."""
        paths = (
            self.server.tls_cert,
            self.server.tls_key,
            self.upstream.ca_file,
            self.upstream.client_cert,
            self.upstream.client_key,
            self.backup.redis_ca_file,
            os.environ.get("SSL_CERT_FILE"),
        )
        return [Path(path) for path in paths if path]
