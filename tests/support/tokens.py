"""Gives a stub Unleash's token validation."""

from aiohttp import web

from tests.support.fixtures import TOKEN


def validating(stub, tokens):
    """`tokens` maps each good token to its type and projects. It is read on every call."""
    tokens.setdefault(TOKEN, ("client", ["*"]))

    def validate(seen):
        if not seen.path.endswith("/edge/validate"):
            return None
        assert "Authorization" not in seen.headers
        good = [(it, *tokens[it]) for it in seen.json["tokens"] if it in tokens]
        listed = [
            {"token": it, "type": kind, "projects": projects, "environment": "development"}
            for it, kind, projects in good
        ]
        return web.json_response({"tokens": listed})

    stub.override = validate
    return tokens


def checks_of(stub, token):
    return sum(token in call.json["tokens"] for call in stub.calls("/edge/validate"))
