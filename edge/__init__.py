"""Flag Edge: a feature-flag edge proxy."""

__version__ = "0.2.0"
