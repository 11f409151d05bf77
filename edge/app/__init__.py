"""The one place that wires the parts together, in one process or several."""

from edge.app.main_process import Edge
from edge.app.wiring import check_resources, new_environment

__all__ = ["Edge", "check_resources", "new_environment"]
