"""Enforcing func.yaml's `rate_limit`, for each function and caller. No I/O.

This is the generic cell rate algorithm: a token bucket that needs one number for each caller, the
time at which its allowance is whole again.
"""

import math
from collections import OrderedDict
from collections.abc import Iterable

from agent.functions.options import parse_rate
from agent.functions.spec import FunctionSpec
from agent.http.messages import HttpError

MOST_ENTRIES = 50_000  # beyond this, the caller that was seen longest ago is forgotten

_ROUNDING = 1e-6


class RateLimits:
    def __init__(self) -> None:
        self._whole_at: OrderedDict[tuple[str, str, str], float] = OrderedDict()

    def __len__(self) -> int:
        return len(self._whole_at)

    def consume(self, functions: Iterable[FunctionSpec], caller: str, now: float) -> None:
        """One call to each of these, or else 429 and none."""
        charged = {}
        for spec in functions:
            if rate := spec.options.rate_limit:
                key, (calls, seconds) = (spec.fn.id, rate, caller), parse_rate(rate)
                if key in self._whole_at:
                    self._whole_at.move_to_end(key)
                charged[key] = max(now, self._whole_at.get(key, now)) + seconds / calls
                if (wait := charged[key] - seconds - now) > _ROUNDING:
                    retry_after = (b"Retry-After", b"%d" % math.ceil(wait))
                    raise HttpError(
                        429, f"too many calls: the function's rate_limit is {rate}", [retry_after]
                    )
        self._whole_at.update(charged)
        while self._whole_at and (len(self) > MOST_ENTRIES or next(iter(self._whole_at.values())) <= now):
            self._whole_at.popitem(last=False)
