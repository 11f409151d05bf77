"""What it costs a reply to verify its user's token."""

import time
from dataclasses import replace
from functools import partial
from urllib.parse import parse_qs, urlsplit

from bench import cases
from bench.measure import load, side_by_side
from bench.throughput import streamed
from bench.workloads import LAP
from edge.engine.json_text import encode
from tests.support.identity import AUDIENCE, HEADER, ISSUER, key_set, token

# Fewer than `limits.cached_tokens`, so each is known after its first request.
USERS = 500


def _settings(folder, hardened):
    file = folder / "keys.json"
    file.write_bytes(encode(key_set("first")))
    identity = {"jwks_file": str(file), "issuer": ISSUER, "audience": AUDIENCE, "header": HEADER}
    attributes = {"userId": {"claim": "sub"}, "plan": {"claim": "app_metadata.plan"}}
    return {"hardened": hardened, "identity": identity, "attributes": attributes}


def _token_for(path, **claims):
    """It says of the user what the request's own context does."""
    query = {name: values[0] for name, values in parse_qs(urlsplit(path).query).items()}
    metadata = {"plan": query.get("properties[plan]")}
    return token(sub=query.get("userId"), app_metadata=metadata, **claims)


async def user_tokens(session, folder, seconds):
    rows = []
    for name in ("typical", "small"):
        ratio = await _cost(name, session, folder, seconds)
        rows.append((f"A poll with a known token, on `{name}`", f"{ratio:.2f} times a plain one"))

    ratio = await _cost("typical", session, folder, seconds, hardened=True)
    rows.append(("The same with `hardened`, on `typical`", f"{ratio:.2f} times"))

    # It is verified in full each time, as only valid tokens are remembered.
    ratio = await _cost("typical", session, folder, seconds, exp=int(time.time()) - 3600)
    rows.append(("A poll with an expired token, on `typical`", f"{ratio:.2f} times"))
    return rows


async def _cost(name, session, folder, seconds, *, hardened=False, **claims):
    case = cases.unleash(name)
    requests = [tuple(part.replace(LAP, "") for part in each) for each in case.requests[:USERS]]
    plain_case = replace(case, requests=requests)
    tokens = [_token_for(path, **claims) for _, path, _ in requests]
    signed_case = replace(plain_case, user_tokens=tokens)
    settings = _settings(folder, hardened)

    async with (
        streamed(case, session, folder, environment=settings) as (_, guarded),
        streamed(case, session, folder) as (_, plain),
    ):
        if not claims:
            await _check_same_answers(signed_case, guarded, plain, session)
        signed_run = partial(load, guarded, signed_case, folder)
        return await side_by_side(signed_run, partial(load, plain, plain_case, folder), seconds)


async def _check_same_answers(case, guarded, plain, session):
    for (_, path, _), user_token in zip(case.requests[:20], case.user_tokens, strict=False):
        replies = []
        for server in (guarded, plain):
            headers = {"Authorization": case.key, HEADER: user_token}
            async with session.get(server.url + path, headers=headers) as reply:
                replies.append(await reply.read())
        assert replies[0] == replies[1]
