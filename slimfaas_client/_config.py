"""The function that a client registers."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from slimfaas_client import wire


# Not StrEnum, whose members print differently from the official package's.
class FunctionVisibility(str, Enum):  # noqa: UP042
    PUBLIC = "Public"
    PRIVATE = "Private"


class FunctionTrust(str, Enum):  # noqa: UP042
    TRUSTED = "Trusted"
    UNTRUSTED = "Untrusted"


@dataclass
class SubscribeEventConfig:
    name: str
    visibility: FunctionVisibility | str | None = None  # None follows the function's default


@dataclass
class PathVisibilityConfig:
    path: str  # a prefix
    visibility: FunctionVisibility | str = FunctionVisibility.PUBLIC


@dataclass
class SlimFaasClientConfig:
    """The counterpart of a deployed function's annotations. All workers of a function must agree on it."""

    function_name: str
    depends_on: list[str] = field(default_factory=list)
    subscribe_events: list[SubscribeEventConfig] = field(default_factory=list)
    default_visibility: FunctionVisibility | str = FunctionVisibility.PUBLIC
    paths_start_with_visibility: list[PathVisibilityConfig] = field(default_factory=list)
    configuration: str = ""
    replicas_start_as_soon_as_one_function_retrieve_a_request: bool = False
    number_parallel_request: int = 10
    number_parallel_request_per_pod: int = 10
    default_trust: FunctionTrust | str = FunctionTrust.TRUSTED

    def to_register_payload(self) -> dict[str, Any]:
        paths = self.paths_start_with_visibility
        registration = wire.Registration(
            self.function_name,
            depends_on=tuple(_listed("depends_on", self.depends_on)),
            events=tuple(map(_subscription, _listed("subscribe_events", self.subscribe_events))),
            default_visibility=_spell(FunctionVisibility, self.default_visibility),
            paths=tuple((rule.path, _spell(FunctionVisibility, rule.visibility)) for rule in paths),
            configuration=self.configuration,
            starts_with_others=self.replicas_start_as_soon_as_one_function_retrieve_a_request,
            parallel_requests=self.number_parallel_request,
            parallel_requests_per_pod=self.number_parallel_request_per_pod,
            default_trust=_spell(FunctionTrust, self.default_trust),
        )
        return wire.register_payload(registration)


def _listed(name: str, given: list[Any] | str | None) -> list[Any]:
    if isinstance(given, str):  # it would pass for a list of letters
        raise ValueError(f"{name} must be a list: write [{given!r}]")
    return given or []


def _subscription(event: SubscribeEventConfig | str) -> tuple[str, str | None]:
    if isinstance(event, str):
        return event, None
    return event.name, None if event.visibility is None else _spell(FunctionVisibility, event.visibility)


def _spell(kind: type[Enum], given: object) -> str:
    """A member's value. A misspelling is refused, since the server would take it to mean public."""
    choices: list[str] = [member.value for member in kind]
    if isinstance(given, str) and given.capitalize() in choices:
        return given.capitalize()
    raise ValueError(f"{given!r} is not a {kind.__name__}: use {' or '.join(map(repr, choices))}")
