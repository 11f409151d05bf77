"""Flag Edge: a feature-flag edge proxy."""

import sys

__version__ = "0.2.0"

# Where `rich` is installed, httpx would load its own command line, which takes 4 MB. None makes
# that import fail, as it does without `rich`, and httpx allows for that.
sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
