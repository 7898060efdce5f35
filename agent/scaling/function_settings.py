"""All the settings that decide how many replicas one function has."""

from dataclasses import dataclass

from agent.functions.scale_settings import Scale, Schedule
from agent.functions.spec import FunctionSpec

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

    @classmethod
    def of(cls, spec: FunctionSpec, depends_on: tuple[str, ...]) -> "Rules":
        bounds, settings = spec.bounds, spec.slimfaas
        return cls(
            minimum=bounds.minimum,
            maximum=bounds.maximum,
            timeout=bounds.last_timeout,
            at_start=settings.replicas_at_start,
            schedule=settings.schedule,
            scale=settings.scale,
            depends_on=depends_on,
            wakes_with_any=settings.replicas_start_as_soon_as_one_function_retrieve_a_request,
        )

    @property
    def awake_floor(self) -> int:
        """Never zero, or a call would wait for a replica that nothing starts."""
        return min(max(self.at_start, self.minimum, 1), self.maximum)
