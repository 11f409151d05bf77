"""One typed Config, and the ways to fill it."""
