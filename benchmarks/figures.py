"""What a suite is given, and what it gives back."""

from dataclasses import dataclass
from pathlib import Path

ECHO = Path(__file__).with_name("echo")


@dataclass(frozen=True)
class Plan:
    seconds: int
    warm_up: int
    starts: int
    backlog: int
    functions: int
    peer: str | None
    base_image: str | None

    @property
    def runtimes(self) -> dict[str, list[str]]:
        """Each runtime to measure, and the options of `slimfn serve` that select it."""
        docker = {"docker": ["--runtime", "docker", "--base-image", self.base_image]}
        return {"process": [], **(docker if self.base_image else {})}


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
