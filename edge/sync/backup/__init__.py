"""Backups: their stored form, where they are kept, and when they are read and written."""

from edge.sync.backup.format import Backup, _checksum, _Format1, dump, parse

# The fuzzer needs the two private names to give a changed backup a true checksum.
__all__ = ["Backup", "_Format1", "_checksum", "dump", "parse"]
