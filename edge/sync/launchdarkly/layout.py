"""The names of the keys in Redis. Those with no `flag_edge` are Relay's, which SDKs rely on."""

from edge.engine.document import Section

# A change to what our own keys hold needs a new number here.
_OWN = "flag_edge:1"
_HASH_NAMES = {"flags": "features", "segments": "segments"}


class Layout:
    """The keys of one environment."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.is_whole = f"{prefix}:$inited"
        self.synced_at = f"{prefix}:big_segments_synchronized_on"
        self.cursor = f"{prefix}:big_segments_cursor"
        self.lock = f"{prefix}:big_segments_lock"

        self.last_write = f"{prefix}:{_OWN}:last_write"
        """The Unix time up to which the flags were known to be current, and their digest."""
        self.claim = f"{prefix}:{_OWN}:claim"
        """The digest of the flags of a replica that is in sync, and agrees with the store."""

    def items(self, section: Section) -> str:
        return f"{self.prefix}:{_HASH_NAMES[section]}"

    def segments_of(self, list_name: str, hashed_key: str) -> str:
        return f"{self.prefix}:big_segment_{list_name}:{hashed_key}"

    def change_after(self, cursor: str) -> str:
        """For a minute: the next cursor, and the hashes that changed on the way to it."""
        return f"{self.prefix}:{_OWN}:change_after:{cursor}"

    def patch_under_way(self, attempt: str) -> str:
        """It is there while a patch is written in parts, and so shows if a wipe came between."""
        return f"{self.prefix}:{_OWN}:patch_under_way:{attempt}"
