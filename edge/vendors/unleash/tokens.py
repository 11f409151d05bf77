"""Asking an Unleash server what tokens are good for."""

from dataclasses import replace

import orjson

from edge.dialects.unleash import token_scope
from edge.engine.scope import Scope
from edge.engine.tree import Role
from edge.engine.types import Json
from edge.vendors.base import Call
from edge.vendors.shapes import required, texts

_ROLES = {"client": Role.BACKEND, "backend": Role.BACKEND, "frontend": Role.FRONTEND}


class Validation:
    def __init__(self, base: str, environment: str, key_header: str) -> None:
        self._base = base
        self._key_header = key_header
        # The server refuses this call if it carries a token of ours.
        self._call = Call(f"{base}/edge/validate", {"Content-Type": "application/json"})
        self._environment = environment

    def concerns(self, token: str) -> bool:
        stated = token_scope(token)
        return stated is not None and stated.environment == self._environment

    def call(self, tokens: list[str]) -> Call:
        return replace(self._call, body=orjson.dumps({"tokens": tokens}))

    def probe(self, token: str) -> Call:
        # Unleash 8.2 validates from a cache that never drops a revoked token. Its other routes know better.
        return Call(
            f"{self._base}/api/client/features/flag-edge-token-check", {self._key_header: token}
        )

    def read(self, reply: Json) -> dict[str, Scope]:
        scopes = {}
        for entry in required(reply, "tokens", list):
            role = _ROLES.get(required(entry, "type", str).lower())
            if role and entry.get("environment") == self._environment:
                projects = frozenset(texts(entry, "projects"))
                scopes[required(entry, "token", str)] = Scope(
                    role, None if "*" in projects else projects
                )
        return scopes
