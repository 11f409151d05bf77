"""The two backup stores of a run, as seen from outside."""

import redis


class DiskStore:
    """A folder for each replica."""

    def __init__(self, root, *, is_small):
        self.root = root
        self.is_small = is_small

    def folder_of(self, replica):
        return self.root / f"backups-{replica.name}"

    def settings_for(self, replica):
        return {"directory": str(self.folder_of(replica))}

    def files_of(self, replica):
        return sorted(self.folder_of(replica).glob("*.json"))

    def backups_of(self, replica):
        return [path.read_bytes() for path in self.files_of(replica)]


class RedisStore:
    """One server, which the replicas share."""

    def __init__(self, server):
        self.server = server

    def settings_for(self, replica):
        return {"redis_url": self.server.url}

    def backups_of(self, replica):
        with redis.Redis.from_url(self.server.url) as client:
            return [client.get(name) or b"" for name in client.scan_iter()]


def holds(backup, version):
    return f'"v{version}"'.encode() in backup
