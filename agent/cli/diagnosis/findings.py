"""The result of one check of `slimfn check` or `slimfn doctor`."""

from dataclasses import dataclass
from typing import Literal

Verdict = Literal["ok", "warn", "FAIL", "skip"]


@dataclass(frozen=True)
class Finding:
    verdict: Verdict
    subject: str
    detail: str = ""
