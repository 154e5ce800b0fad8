"""Draws a summary as one SVG: a panel of bars for each metric, on a linear scale from zero, with losses and failures."""

import textwrap
from collections.abc import Sequence
from html import escape

from .options import FLOOR
from .report import Table, conditions, number, remarks
from .runs import Run

PANEL_WIDTH, PANELS_ACROSS = 480, 2
MARGIN, LABEL_WIDTH, BAR_WIDTH_MAX, BAR_HEIGHT, GAP, LINE_HEIGHT = 16, 84, 250, 12, 8, 16
# Ours are blue, and the peers warm or grey. They differ in lightness too.
COLOURS = {
    "ticklane": "#0b4f9e",
    "ticklane-in-place": "#06264d",
    "ticklane-cluster-in-place": "#1fa3a3",
    "ticklane-cluster": "#3f8fd6",
    "ticklane-embedded": "#9ccbf0",
    "flink": "#e08a1e",
    "kafka-streams": "#7a7a7a",
    "dbsp": "#b5452a",
    "milvus": "#7a7a7a",
    "milvus-10ms": "#e08a1e",
    "floor": "#cfcfcf",
    "server": "#0b4f9e",
}


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}"{style}>{escape(words)}</text>'


def bar(x: float, y: float, width: float, system: str) -> str:
    return f'<rect x="{x:.0f}" y="{y:.0f}" width="{width:.1f}" height="{BAR_HEIGHT - 1}" fill="{COLOURS[system]}"/>'


def panel(table: Table, left: int, top: int) -> tuple[list[str], int]:
    """The panel's shapes, and the y coordinate of its lower edge."""
    shapes = [text(left, top + 12, table.title(), ' font-size="13" font-weight="bold"')]
    x, y = left, top + 22
    for system in table.systems():
        width = 24 + 6 * len(table.label(system))
        if x + width > left + PANEL_WIDTH - MARGIN:
            x, y = left, y + LINE_HEIGHT
        shapes += [bar(x, y, BAR_HEIGHT - 1, system), text(x + 15, y + 10, table.label(system))]
        x += width
    x, y = left + LABEL_WIDTH, y + LINE_HEIGHT + GAP
    # The floor is so far from the rest that it would flatten their bars, so its own is cut off.
    cells = [cell for row in table.cells.values() for system, cell in row.items() if cell and system != FLOOR]
    scale = BAR_WIDTH_MAX / (max((cell.maximum for cell in cells), default=0) or 1)
    for workload, row in table.cells.items():
        shapes.append(text(x - GAP, y + len(row) * BAR_HEIGHT / 2 + 3, workload, ' text-anchor="end"'))
        for system in [system for system in table.systems() if system in row]:
            if cell := row[system]:
                widths = [min(value * scale, BAR_WIDTH_MAX) for value in [cell.median, cell.minimum, cell.maximum]]
                minimum, maximum = x + widths[1], x + widths[2]
                ratio = table.ratio(workload, system)
                label = number(cell.median) + (f" ({number(ratio)}x)" if ratio else "")
                label += " (cut off)" if system == FLOOR and cell.median * scale > BAR_WIDTH_MAX else ""
                whisker = f'<path d="M{minimum:.1f} {y + 5.5}H{maximum:.1f}" stroke="#000"/>'
                shapes += [bar(x, y, widths[0], system), whisker, text(maximum + 4, y + 9, label)]
            else:
                shapes.append(text(x, y + 9, f"{system} failed", ' fill="#b00020"'))
            y += BAR_HEIGHT
        y += GAP
    return shapes, y


def draw(summary: Sequence[Table], runs: Sequence[Run]) -> str:
    drawn = [table for table in summary if table.metric.is_drawn]
    shapes = []
    y = MARGIN
    for first in range(0, len(drawn), PANELS_ACROSS):
        across = enumerate(drawn[first : first + PANELS_ACROSS])
        panels = [panel(table, MARGIN + column * PANEL_WIDTH, y) for column, table in across]
        shapes += [shape for panel_shapes, _ in panels for shape in panel_shapes]
        y = max(end for _, end in panels) + MARGIN
    legend = "A bar is the median, its line the range of the runs, and x the median's ratio to that of the best peer."
    for line in [
        line for remark in [legend, *conditions(runs), *remarks(summary)] for line in textwrap.wrap(remark, 150)
    ]:
        shapes.append(text(MARGIN, y, line, ' fill="#555"'))
        y += LINE_HEIGHT
    size = f'width="{PANELS_ACROSS * PANEL_WIDTH + MARGIN}" height="{y}"'
    view = f'viewBox="0 0 {PANELS_ACROSS * PANEL_WIDTH + MARGIN} {y}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} {view} font-family="sans-serif" font-size="10.5">'
    return "\n".join(
        [head, "<title>Ticklane beside its peers</title>", f'<rect {size} fill="#fff"/>', *shapes, "</svg>\n"]
    )
