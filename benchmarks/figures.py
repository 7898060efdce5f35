"""What a suite is given, and what it gives back."""

from dataclasses import dataclass
from pathlib import Path

ECHO = Path(__file__).with_name("echo")
# Each parser, and the environment that selects it.
PARSERS = {"h11": {"SLIMFN_SPEEDUPS": "0"}, "speedups": {"SLIMFN_SPEEDUPS": "1"}}
# A name, the body's size, and the number of connections.
SHAPES = [
    ("64 B, 1 connection", 64, 1),
    ("64 B, 16 connections", 64, 16),
    ("1 MiB, 1 connection", 1 << 20, 1),
]


@dataclass(frozen=True)
class Plan:
    seconds: int
    warm_up: int
    starts: int
    backlog: int
    functions: int
    peer: str | None
    unpaused_peer: str | None
    base_image: str | None


@dataclass(frozen=True)
class Figure:
    """A measurement, and others from the same run to hold it against: ratios outlast a change of machine."""

    name: str
    value: float
    unit: str
    baselines: dict[str, float]

    def __str__(self) -> str:
        return f"{rounded(self.value)} {self.unit}"

    def ratios(self) -> str:
        return "; ".join(
            f"{self.value / baseline:.2f}x {name} ({rounded(baseline)})"
            for name, baseline in self.baselines.items()
        )


def rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(figures: list[Figure]) -> str:
    rows = [f"| {figure.name} | {figure} | {figure.ratios()} |" for figure in figures]
    return "\n".join(["| Measurement | Result | Ratio |", "|---|---|---|", *rows])
