"""Usage reports and registrations. They are checked here, as one bad row can cost a whole batch."""

import time
from datetime import UTC, datetime
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Raw, Struct

from edge.dialects.unleash import token_scope
from edge.engine.types import Json
from edge.environment.usage import FlagCount, Usage
from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.reply import Reply

T = TypeVar("T")

# The server's database takes no NUL, and its columns have these sizes.
_Name = Annotated[str, Meta(max_length=255, pattern=r"^[^\x00]*\Z")]
_Times = Annotated[int, Meta(ge=0, lt=2**31)]

_DEFAULT_INTERVAL_MS = 15000
_OLDEST_ROW_SECONDS = 48 * 3600


class _Counts(Struct):
    yes: _Times = 0
    no: _Times = 0
    variants: dict[_Name, _Times] | None = None


class _Bucket(Struct):
    toggles: dict[_Name, _Counts] | None = None


class _Report(Struct, rename="camel"):
    app_name: _Name
    bucket: _Bucket | None = None
    impact_metrics: list[Raw] | None = None


class _Hop(Struct, rename="camel"):
    app_name: _Name
    instance_id: _Name


class _Application(Struct, rename="camel", omit_defaults=True):
    app_name: _Name
    instance_id: _Name | None = None
    sdk_version: _Name | None = None
    sdk_type: _Name | None = None
    strategies: Annotated[list[_Name], Meta(max_length=100)] | None = None
    interval: Annotated[float, Meta(ge=0, lt=2**53)] | None = None
    connect_via: Annotated[list[_Hop], Meta(max_length=10)] | None = None

    def complete(self) -> dict[str, Json]:
        """With everything that the bulk route insists on."""
        needed = {"instanceId": "default", "interval": _DEFAULT_INTERVAL_MS}
        return {**needed, **msgspec.to_builtins(self), "started": datetime.now(UTC).isoformat()}


class _Row(_Counts, rename="camel", kw_only=True):
    feature_name: _Name
    app_name: _Name
    environment: str | None = None
    timestamp: datetime | None = None


class _Bulk(Struct, rename="camel"):
    applications: list[_Application]
    metrics: list[_Row]
    impact_metrics: list[Raw] | None = None


async def usage(exchange: Exchange) -> Reply:
    report = await _read(exchange, _Report)
    now = time.time()
    counts = [
        FlagCount(flag, report.app_name, now, count.yes, count.no, count.variants or {})
        for flag, count in ((report.bucket and report.bucket.toggles) or {}).items()
    ]
    return await _accept(
        exchange, Usage(counts, impact_metrics=list(map(bytes, report.impact_metrics or ())))
    )


async def registration(exchange: Exchange) -> Reply:
    application = await _read(exchange, _Application)
    return await _accept(exchange, Usage(applications=[application.complete()]))


async def bulk(exchange: Exchange) -> Reply:
    report, stated, now = await _read(exchange, _Bulk), token_scope(exchange.key), time.time()
    counts = [
        FlagCount(
            row.feature_name,
            row.app_name,
            _plausible(row.timestamp, now),
            row.yes,
            row.no,
            row.variants or {},
        )
        for row in report.metrics
        if stated is None or row.environment in (None, stated.environment)
    ]
    applications = [application.complete() for application in report.applications]
    return await _accept(
        exchange, Usage(counts, applications, list(map(bytes, report.impact_metrics or ())))
    )


async def discard(exchange: Exchange) -> Reply:
    await exchange.usage_body()
    return Reply(202)


def _plausible(stated: datetime | None, now: float) -> float:
    seconds = stated.replace(tzinfo=stated.tzinfo or UTC).timestamp() if stated else now
    return seconds if now - _OLDEST_ROW_SECONDS < seconds < now else now


async def _read(exchange: Exchange, kind: type[T]) -> T:
    body = await exchange.usage_body()
    try:
        return msgspec.json.decode(body, type=kind, strict=False)
    except (ValueError, RecursionError) as error:
        raise RefusalError(400, f"the report cannot be read: {error}") from None


async def _accept(exchange: Exchange, report: Usage) -> Reply:
    await exchange.state.sync.report_usage(exchange.access.environment.name, report)
    return Reply(202)
