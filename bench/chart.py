"""The comparison as an SVG bar chart, with each workload on a scale of its own."""

from bench.servers import CEILING, OURS
from bench.throughput import GZIP

ROW, LABELS, BARS = 20, 230, 380


def draw(rates):
    parts, y = [], 2 * ROW
    for workload, contenders in rates.items():
        shown = {
            name: rate
            for name, rate in contenders.items()
            if name != CEILING and not name.endswith(GZIP)
        }
        if len(shown) < 2:
            continue
        parts.append(f'<text x="10" y="{y + 13}" font-weight="bold">{workload}</text>')
        for name, rate in shown.items():
            width = round(BARS * rate / max(shown.values()))
            colour = "#1d5fd1" if name == OURS else "#9aa4b2"
            parts.append(f'<text x="{LABELS - 8}" y="{y + 13}" text-anchor="end">{name}</text>')
            parts.append(
                f'<rect x="{LABELS}" y="{y}" width="{width}" height="{ROW - 4}" fill="{colour}"/>'
            )
            parts.append(f'<text x="{LABELS + width + 6}" y="{y + 13}">{rate:,.0f}</text>')
            y += ROW
        y += ROW // 2
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="680" height="{y}" '
        'font-family="sans-serif" font-size="12">'
    )
    caption = "Replies per CPU second, each workload on its own scale"
    title = f'<text x="10" y="22" font-size="14">{caption}</text>'
    return "\n".join(
        [opening, '<rect width="100%" height="100%" fill="white"/>', title, *parts, "</svg>", ""]
    )
