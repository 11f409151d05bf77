"""Flag Edge: a feature-flag edge proxy."""

__version__ = "0.1.0"
