"""Backups: their stored form, where they are kept, and when they are read and written."""
