"""The figures that have Fn as a baseline, as bars in SVG."""

from xml.sax.saxutils import escape

from benchmarks.against_fn import PEER
from benchmarks.figures import PARSERS, Figure, rounded

COLOURS = {PEER: "#8c959f", "h11": "#54aeff", "speedups": "#0969da"}
_LEFT, _WIDTH, _BAR, _GROUP = 90, 420, 18, 92


def plot(figures: list[Figure]) -> str:
    groups: dict[tuple[str, str], dict[str, float]] = {}
    for figure in figures:
        what, _, parser = figure.name.rpartition(", ")
        if PEER in figure.baselines and parser in PARSERS:
            groups.setdefault((what, figure.unit), {PEER: figure.baselines[PEER]})[parser] = figure.value
    whole = [(key, bars) for key, bars in groups.items() if len(bars) == len(COLOURS)]
    shapes = []
    for number, ((what, unit), bars) in enumerate(whole):
        top, better = 24 + number * _GROUP, "less" if unit == "ms" else "more"
        shapes.append(
            f'<text x="10" y="{top}" font-weight="bold">{escape(what)} ({unit}; {better} is better)</text>'
        )
        for row, (name, value) in enumerate(bars.items()):
            y, length = top + 8 + row * (_BAR + 2), round(_WIDTH * value / max(bars.values()))
            shapes += [
                f'<text x="{_LEFT - 8}" y="{y + 13}" text-anchor="end">{name}</text>',
                f'<rect x="{_LEFT}" y="{y}" width="{length}" height="{_BAR}" fill="{COLOURS[name]}"/>',
                f'<text x="{_LEFT + length + 6}" y="{y + 13}">{rounded(value)}</text>',
            ]
    size = f'width="{_LEFT + _WIDTH + 70}" height="{len(whole) * _GROUP + 10}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    return "\n".join([opening, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])
