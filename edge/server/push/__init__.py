"""Event streams, and telling them of changes."""
