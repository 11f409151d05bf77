"""What happens at the identity provider. The callers check signed-in users' flags throughout."""

from aiohttp import web

from tests.chaos.faults.processes import rolling_restart
from tests.chaos.identity import GUARDED_KEY, names_in, path_with, tokens_signed_with
from tests.chaos.report import Verdict
from tests.support.identity import key_set


async def new_key_then_outage(rig):
    """The replicas restart in that outage, so only their backups can give them the new key."""
    provider = rig.provider
    old_key = provider.signing_key
    new_key = f"key-{rig.version}"

    provider.stub.document = key_set(old_key, new_key)
    await _expect_flags(rig, new_key, ["pro"])
    provider.signing_key = new_key
    await rig.callers.until_each_has_called()

    for replica in rig.replicas:

        async def is_saved(replica=replica):
            backups = rig.store.backups_of(replica)
            return any(f'"{new_key}"'.encode() in backup for backup in backups)

        await rig.report.expect(Verdict.BACKUP, "whether the new key is saved", is_saved, True)

    provider.stub.document = key_set(new_key)
    provider.stub.override = lambda _: web.Response(status=503)
    await rolling_restart(rig)
    await _expect_flags(rig, new_key, ["pro"])

    provider.stub.override = None
    await _expect_flags(rig, old_key, [])


async def _expect_flags(rig, key_id, names):
    path = path_with(tokens_signed_with(key_id)[0])

    async def has_them():
        answers = []
        for instance in rig.instances:
            answers += map(names_in, await instance.ask_each(path, GUARDED_KEY))
        return all(answer == names for answer in answers)

    what = f"whether every process gives {names} for a token of {key_id}"
    await rig.report.expect(Verdict.IDENTITY, what, has_them, True)
