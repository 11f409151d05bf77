"""Reading what became of usage."""

from edge.metrics import USAGE


def totals(edge):
    """The values of `edge_usage_total`, which a stopped instance no longer serves."""
    values = edge.edge.state.metrics.values
    return {result: values.get((USAGE, ("main", result)), 0) for result in ("sent", "dropped")}
