"""The rules over FDv2, for LaunchDarkly's server-side SDKs.

Node's SDK ignores a change that does not raise an item's version, and it keeps the version of an
item that it is told to delete. A change that could be ignored goes in a full transfer instead.
"""

from dataclasses import dataclass
from typing import NamedTuple

from edge.api.launchdarkly.transfers import UP_TO_DATE, Transfer, delete_object, put_object
from edge.dialects.launchdarkly import LAUNCHDARKLY, version_of
from edge.engine.document import Document, Section, differences
from edge.engine.snapshot import Snapshot
from edge.server.exchange import Exchange
from edge.server.http.payloads import Payload, reply
from edge.server.http.reply import Reply

MAX_REMEMBERED_DELETIONS = 100

_KINDS: dict[Section, str] = {"segments": "segment", "flags": "flag"}
# The state of an SDK that has been sent a deletion ends in this, so that its next stream knows too.
_AFTER_DELETIONS = "x"


class _Held(NamedTuple):
    """What one SDK has."""

    document: Document
    deleted: frozenset[tuple[Section, str]] | None = frozenset()
    """What it was told to delete since its last full transfer. None means that it may be any."""

    @property
    def state(self) -> str:
        """It comes from the content, and so means the same on every replica."""
        state = f"{self.document.digest_without_extras:016x}"
        if self.deleted == frozenset():
            return state
        return state + _AFTER_DELETIONS

    def may_have_deleted(self, section: Section, key: str) -> bool:
        return self.deleted is None or (section, key) in self.deleted


@dataclass(frozen=True)
class _Changes:
    """Events for a stream, and what its SDK has after them; or None if it needs a full transfer."""

    frames: bytes
    held: _Held | None

    def __len__(self) -> int:
        """Its size in the snapshot's cache."""
        return len(self.frames)


async def poll(exchange: Exchange) -> Reply:
    snapshot = exchange.native_snapshot(LAUNCHDARKLY)
    if _held_if_current(exchange, snapshot.document):
        return reply(exchange, Payload(UP_TO_DATE.for_poll()))

    payload = snapshot.cached(poll, lambda: Payload(_everything(snapshot.document).for_poll()))
    return reply(exchange, payload)


async def stream(exchange: Exchange) -> Reply:
    # Refuses the request if the flags are another vendor's, or are not there yet.
    current = exchange.native_snapshot(LAUNCHDARKLY).document
    held = _held_if_current(exchange, current)
    is_first = True

    def produce(snapshot: Snapshot) -> bytes:
        nonlocal held, is_first
        if not is_first:
            frames, held = _catch_up(held, snapshot)
            return frames

        is_first = False
        # While other workers catch up, `snapshot` is older than what polls get.
        if held is not None and held.document is exchange.native_snapshot(LAUNCHDARKLY).document:
            return UP_TO_DATE.for_stream()

        frames, held = _catch_up(held, snapshot)
        return frames or UP_TO_DATE.for_stream()

    return exchange.stream(produce)


def _held_if_current(exchange: Exchange, document: Document) -> _Held | None:
    for held in (_Held(document), _Held(document, deleted=None)):
        if exchange.query.get("basis") == held.state:
            return held
    return None


def _catch_up(held: _Held | None, snapshot: Snapshot) -> tuple[bytes, _Held]:
    """The events for a stream, and what its SDK has after them. SDKs that are alike share them."""
    document = snapshot.document
    if held is not None:
        cache_key = (_changes, held.document.digest, held.deleted)
        changes = snapshot.cached(cache_key, lambda: _changes(held, document))
        if changes.held is not None:
            return changes.frames, changes.held

    frames = snapshot.cached(_catch_up, lambda: _everything(document).for_stream())
    return frames, _Held(document)


def _everything(document: Document) -> Transfer:
    puts = []
    for section in _KINDS:
        puts += [_put(document, section, key) for key in sorted(document.section(section))]
    return Transfer("xfer-full", _Held(document).state, puts=puts)


def _changes(held: _Held, new: Document) -> _Changes:
    old = held.document
    puts = []
    deletes = []
    deleted = held.deleted

    for section, kind in _KINDS.items():
        changed, removed = differences(old.section(section), new.section(section))
        for key in changed:
            if key not in old.section(section):
                may_be_ignored = held.may_have_deleted(section, key)
            else:
                may_be_ignored = version_of(new, section, key) <= version_of(old, section, key)
            if may_be_ignored:
                return _Changes(b"", held=None)
            puts.append(_put(new, section, key))

        for key in removed:
            # A poll or a file does not say at which version an item went.
            version = max(version_of(new, section, key), version_of(old, section, key) + 1)
            deletes.append(delete_object(kind, key, version=version))

        if deleted is not None:
            deleted |= {(section, key) for key in removed}

    if deleted is not None and len(deleted) > MAX_REMEMBERED_DELETIONS:
        deleted = None
    after = _Held(new, deleted)
    if not puts and not deletes:
        return _Changes(b"", after)

    transfer = Transfer("xfer-changes", after.state, puts=puts, deletes=deletes)
    return _Changes(transfer.for_stream(), after)


def _put(document: Document, section: Section, key: str) -> bytes:
    version = version_of(document, section, key)
    return put_object(_KINDS[section], key, version=version, item=document.section(section)[key])
