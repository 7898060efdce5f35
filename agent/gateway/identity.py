"""Who a request comes from, and what the scopes of its token allow. No I/O."""

import re
from dataclasses import dataclass

from agent.errors import UserError, suggestion
from agent.functions.model import DEFAULT_APP
from agent.functions.spec import FunctionSpec
from agent.replicas.identities import ReplicaIdentity
from agent.storage.tokens import ADMIN, ANY_WORKER, READ, Token

_KINDS = ("call:", "worker:", "event:")
_WHOLE_APP = re.compile(r"call:\*\.[\w-]+")


@dataclass(frozen=True, slots=True)
class Identity:
    token: Token | None = None
    replica: ReplicaIdentity | None = None
    no_auth: bool = False  # --no-auth has let it manage the agent, which opens nothing private

    @property
    def name(self) -> str:
        return self.token.name if self.token else ""

    @property
    def key(self) -> str:
        """The same for each request of one caller, from whichever replica. Empty if we do not know it."""
        return self.name or (f"function {self.replica.function_id}" if self.replica else "")

    @property
    def may_manage(self) -> bool:
        return self.no_auth or self.has(ADMIN)

    @property
    def may_read(self) -> bool:
        return self.no_auth or self.has(READ)

    def has(self, scope: str) -> bool:
        return self.token is not None and (scope in self.token.scopes or ADMIN in self.token.scopes)

    def may_call(self, spec: FunctionSpec | None) -> bool:
        """Though it is private. None is a function that is gone."""
        if self._is_trusted or self.has(ADMIN):
            return True
        if self.token is None or spec is None:
            return False
        return self.has(f"call:*.{spec.app.name}") or spec.qualified_name in self.token.meanings.values()

    def may_publish(self, event: str) -> bool:
        return self._is_trusted or self.has(f"event:{event}")

    def may_register(self, name: str) -> bool:
        """With no token, as on loopback, a worker may do what the worker token allows."""
        return self.token is None or self.has(ANY_WORKER) or self.has(f"worker:{name}")

    def may_subscribe(self, event: str) -> bool:
        return self.token is None or self.has(ANY_WORKER) or self.has(f"event:{event}")

    def may_depend_on(self, spec: FunctionSpec) -> bool:
        return self.token is None or self.has(ANY_WORKER) or not spec.slimfaas.private or self.may_call(spec)

    @property
    def _is_trusted(self) -> bool:
        return self.replica is not None and self.replica.trusted


def check_scope(scope: str) -> None:
    kind, colon, name = scope.partition(":")
    if scope in (ADMIN, READ) or _WHOLE_APP.fullmatch(scope):
        return
    if kind + colon not in _KINDS or not name:
        known = "call:FUNCTION, call:*.APP, read, worker:NAME, event:NAME and admin"
        near = suggestion(kind[:100], [ADMIN, READ, *_KINDS]) if name or not colon else ""
        raise UserError(f"{scope[:100]!r} is not a scope. They are {known}.{near}")
    if len(name) > 512 or not name.isprintable() or name != name.strip():
        raise UserError(f"the scope {scope[:100]!r} must have 1 to 512 printable characters after its colon")
    if "*" in name or "," in name:
        advice = "Give each scope by itself; the only pattern is call:*.APP."
        raise UserError(f"the scope {scope[:100]!r} can name only one thing. {advice}")


def function_names(scopes: tuple[str, ...]) -> list[str]:
    calls = (scope for scope in scopes if scope.startswith("call:") and not _WHOLE_APP.fullmatch(scope))
    return [scope.removeprefix("call:") for scope in calls]


def default_qualified_name(name: str) -> str:
    """The qualified name of a function that is not there yet."""
    return name if "." in name else f"{name}.{DEFAULT_APP}"
