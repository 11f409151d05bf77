"""An SDK's token that is revoked while it is in use."""

import asyncio

import aiohttp

from tests.chaos.report import Verdict
from tests.support.tools import PATIENCE, eventually


async def revocation(rig, *, is_still_listed):
    tokens = rig.sdk_tokens
    token = rig.rng.choice(tokens.in_use)
    names = [replica.name for replica in rig.replicas]

    async def is_past_recheck():
        await rig.statuses_for(token)
        return tokens.replicas_past_recheck(token, names) == names

    async with aiohttp.ClientSession(headers={"Authorization": token}) as session:
        stream = await session.get(f"http://127.0.0.1:{rig.balancer.port}/changes")
        assert stream.status == 200

        tokens.revoke(token, is_still_listed=is_still_listed)
        await eventually(is_past_recheck)
        if 200 in await rig.statuses_for(token):
            rig.report.fail(Verdict.TOKENS, f"{token} was let in")
            return

        try:
            await asyncio.wait_for(stream.read(), PATIENCE)
        except aiohttp.ClientPayloadError:
            pass
        except TimeoutError:
            rig.report.fail(Verdict.TOKENS, f"a stream of {token} stayed open")

    await rig.add_sdk_token()
    # Once the backups have this version, they have the verdicts too.
    rig.publish()
