"""All the settings that decide how many replicas one function has."""

from dataclasses import dataclass

from agent.functions.scale_settings import Scale, Schedule

_NO_SCHEDULE = Schedule()
_NO_SCALE = Scale()


@dataclass(frozen=True, slots=True, kw_only=True)
class Rules:
    minimum: int  # at most `maximum`
    maximum: int
    timeout: float  # idle seconds before it goes down to the minimum
    at_start: int = 1
    schedule: Schedule = _NO_SCHEDULE
    scale: Scale = _NO_SCALE
    depends_on: tuple[str, ...] = ()
    wakes_with_any: bool = False  # a call to any function counts as a call to this one

    @property
    def awake_floor(self) -> int:
        """Never zero, or a call would wait for a replica that nothing starts."""
        return min(max(self.at_start, self.minimum, 1), self.maximum)
