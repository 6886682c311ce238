"""The plots of a path, as SVG text: importing matplotlib takes longer than most paths do.

Places and sizes are in pixels from the top left corner. A user's text goes in through `_plain`.
"""

import math
from html import escape

import numpy as np
from msgspec import Struct

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.vectors import Indices
from degas_zmq.model.folds import Curve

FORMAT = 1
LEFT, RIGHT = 80, 620  # the frame's sides
TOP, BOTTOM = 60, 400
HEIGHT = 455
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#000000")
LONGEST_NAME = 28  # characters that fit in the key
MARGIN = 0.05  # of the values' range, above and below them
LEAST_MARGIN = 1e-4  # of their size, so that ticks differ within the six digits shown
MOST_STEPS = 7  # between the ticks of an even axis
MOST_LABELS = 10  # that fit along the frame
LONG_RATIO = 300  # an axis that spans more has no room for ticks at 2 and 5


class PenaltyAxis(Struct, frozen=True):
    """The horizontal axis: logarithmic, and falling as the path does."""

    l1: Vector
    nonzeros: Indices
    chosen: int

    def x(self, l1: Vector) -> Vector:
        shares: Vector = np.log(l1 / self.l1[0]) / math.log(self.l1[-1] / self.l1[0])
        return LEFT + (RIGHT - LEFT) * shares


class _Chart:
    def __init__(self, axis: PenaltyAxis, values: Vector, label: str) -> None:
        """The vertical axis spans the finite ones of `values`."""
        finite = values[np.isfinite(values)]
        low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
        margin = max(MARGIN * (high - low), LEAST_MARGIN * abs(high)) or 1.0
        self.axis = axis
        self.low = low - margin
        self.high = high + margin
        self.x = axis.x(axis.l1)
        self.parts: list[str] = []
        self._vertical_axis(label)
        self._horizontal_axes()

    def y(self, values: Vector) -> Vector:
        return BOTTOM - (BOTTOM - TOP) * (values - self.low) / (self.high - self.low)

    def line(
        self, x: Vector | list[float], y: Vector | list[float], style: str, tip: str = ""
    ) -> None:
        pairs = zip(np.asarray(x).tolist(), np.asarray(y).tolist(), strict=True)
        points = " ".join(f"{a:.1f},{b:.1f}" for a, b in pairs if math.isfinite(b))
        title = f"<title>{_plain(tip)}</title>" if tip else ""
        self.parts.append(f'<polyline points="{points}" fill="none" {style}>{title}</polyline>')

    def text(self, x: float, y: float, words: str, anchor: str = "middle", style: str = "") -> None:
        place = f'x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"'
        self.parts.append(f"<text {place} {style}>{_plain(words)}</text>")

    def svg(self, width: int) -> str:
        x = self.x[self.axis.chosen]
        tip = f"the saved model: l1 = {self.axis.l1[self.axis.chosen]:.4g}"
        self.line([x, x], [TOP, BOTTOM], 'stroke="#444" stroke-dasharray="4 4"', tip)
        head = (
            f'<svg xmlns="http://www.w3.org/2000/svg" data-format="{FORMAT}" width="{width}" '
            f'height="{HEIGHT}" viewBox="0 0 {width} {HEIGHT}" font-family="sans-serif" '
            f'font-size="12">\n<rect width="{width}" height="{HEIGHT}" fill="white"/>'
        )
        return "\n".join([head, *self.parts, "</svg>\n"])

    def _vertical_axis(self, label: str) -> None:
        ticks = _ticks(self.low, self.high)
        for tick, y in zip(ticks, self.y(ticks), strict=True):
            self.line([LEFT, RIGHT], [y, y], 'stroke="#e8e8e8"')
            self.text(LEFT - 6, y + 4, f"{tick:.6g}", "end")
        self.text(-(TOP + BOTTOM) / 2, 18, label, style='transform="rotate(-90)"')

    def _horizontal_axes(self) -> None:
        ticks = _log_ticks(float(self.axis.l1[-1]), float(self.axis.l1[0]))
        for tick, x in zip(ticks, self.axis.x(ticks), strict=True):
            self.line([x, x], [TOP, BOTTOM], 'stroke="#e8e8e8"')
            self.text(x, BOTTOM + 18, f"{tick:.6g}")
        for k in sorted({round(k) for k in np.linspace(0, len(self.x) - 1, MOST_LABELS).tolist()}):
            self.text(self.x[k], TOP - 8, f"{self.axis.nonzeros[k]:,}")
        self.text((LEFT + RIGHT) / 2, TOP - 30, "non-zero coefficients")
        self.text((LEFT + RIGHT) / 2, BOTTOM + 40, "l1 (dashed: the saved model)")
        self.line(
            [LEFT, RIGHT, RIGHT, LEFT, LEFT], [TOP, TOP, BOTTOM, BOTTOM, TOP], 'stroke="#888"'
        )


def path_plot(axis: PenaltyAxis, names: list[str], lines: Vector) -> str:
    """`lines` has a row for each name, the largest first. Those get a colour and a key."""
    chart = _Chart(axis, np.append(lines, 0.0), "coefficient")
    for k in reversed(range(len(names))):
        colour, width = (COLOURS[k], 1.8) if k < len(COLOURS) else ("#b0b0b0", 0.8)
        style = f'stroke="{colour}" stroke-width="{width}"'
        chart.line(chart.x, chart.y(lines[k]), style, names[k])
        if k < len(COLOURS):
            y, name = TOP + 10 + 18 * k, names[k]
            chart.line([RIGHT + 12, RIGHT + 30], [y, y], style)
            short = name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 1] + "…"
            chart.text(RIGHT + 36, y + 4, short, "start")
    return chart.svg(RIGHT + 230)


def cv_plot(axis: PenaltyAxis, curve: Curve, measure: str) -> str:
    bars = curve.mean + np.outer([-1, 1], curve.standard_error)
    chart = _Chart(axis, bars, f"held-out {measure} ± standard error")
    for x, ends in zip(chart.x, chart.y(bars).T, strict=True):
        chart.line([x, x], ends, 'stroke="#b0b0b0"')
    chart.line(chart.x, chart.y(curve.mean), f'stroke="{COLOURS[1]}" stroke-width="2"')
    return chart.svg(RIGHT + 30)


def _ticks(low: float, high: float) -> Vector:
    """Three to eight round numbers between the two."""
    power = 10.0 ** math.floor(math.log10((high - low) / MOST_STEPS))
    step = next(m * power for m in (1, 2, 5, 10, 20) if (high - low) / (m * power) <= MOST_STEPS)
    return np.arange(math.ceil(low / step), math.floor(high / step) + 1, dtype=np.float64) * step


def _log_ticks(low: float, high: float) -> Vector:
    """Powers of ten, with 2 and 5 between them on a short axis."""
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    multiples = (1,) if high / low > LONG_RATIO else (1, 2, 5)
    ticks = [tick for k in decades for m in multiples if low <= (tick := m * 10.0**k) <= high]
    if len(ticks) < 2:
        return _ticks(low, high)
    stride = 1 + len(ticks) // (MOST_LABELS + 1)
    return np.array(ticks[::stride])


def _plain(text: str) -> str:
    """A user's text as XML, which has no way to write control characters."""
    return escape("".join(c if c.isprintable() else " " for c in text))
