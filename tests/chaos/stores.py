"""The two backup stores of a run, as seen from outside."""

import redis

SDK_PREFIX = "ld"


class DiskStore:
    """A folder for each replica."""

    sdk_redis_prefix = None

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

    sdk_redis_prefix = SDK_PREFIX

    def __init__(self, server):
        self.server = server
        self.wipes = 0

    def settings_for(self, replica):
        return {"redis_url": self.server.url}

    def backups_of(self, replica):
        with redis.Redis.from_url(self.server.url) as client:
            return [client.get(name) or b"" for name in client.scan_iter("flag-edge:*", count=1000)]


def holds(backup, version):
    return f'"v{version}"'.encode() in backup
