"""Finding the function that a request is for, and deciding whether its caller may make that call.

Every route looks here. Each decision is made on the very call that is then delivered. What a caller
may not reach gets the answer that it would if it did not exist.
"""

from dataclasses import dataclass

import trio

from agent.catalog.registry import Registry
from agent.dispatch.call import Call
from agent.dispatch.function import Function
from agent.functions.visibility import is_private
from agent.gateway.access import Access
from agent.gateway.identity import Identity
from agent.gateway.rate_limits import RateLimits
from agent.gateway.websockets import require_web_server
from agent.http.exchange import Exchange
from agent.http.messages import HttpError, normalized, without
from agent.queue.lifecycle import Record
from fdk import wire

# Response headers that a function may not set. With the second, its service worker could take the
# whole origin, and put a page of its own in the dashboard's place.
NOT_FOR_FUNCTIONS = (b"fn-call-id", b"service-worker-allowed")

_URL = wire.URL.lower()


@dataclass(frozen=True, slots=True, eq=False)
class Target:
    function: Function
    call: Call
    private: bool
    identity: Identity


class Targets:
    def __init__(
        self, registry: Registry, access: Access, limits: RateLimits, *, for_replicas: bool = False
    ) -> None:
        self._registry = registry
        self.access = access
        self._limits = limits
        self._for_replicas = for_replicas

    def visible(self, exchange: Exchange, *, to_wake: bool = False) -> list[Function]:
        identity = self.access.identify(exchange)
        return [function for function in self._registry if _may_see(identity, function, to_wake)]

    def function(self, exchange: Exchange, name: str, *, to_wake: bool = False) -> Function:
        """For what concerns a function as a whole, and none of its paths."""
        function = self._registry.by_name(name)
        if not (function and _may_see(self.access.identify(exchange), function, to_wake)):
            raise no_function(name)
        return function

    def by_name(self, exchange: Exchange, name: str, path: bytes) -> Target:
        if function := self._registry.by_name(name):
            call = self._call(exchange, path)
            if target := self._admit(exchange, function, call, _is_private(function, call.path)):
                return target
        raise no_function(name)

    def by_trigger(self, exchange: Exchange, app: str, source: bytes) -> Target:
        if match := self._registry.by_trigger(app, source or b"/"):
            function, call = match.target, self._call(exchange, match.path)
            call.params = match.params
            # A handler may go by its own path, or by the whole URL.
            private = _is_private(function, call.path) or _is_private(function, source, default=False)
            if target := self._admit(exchange, function, call, private):
                return target
        raise HttpError(404, f"no trigger for {exchange.path[:200].decode()}")

    def by_id(self, exchange: Exchange, fn_id: str) -> Target:
        if function := self._registry.by_id(fn_id):
            call, settings = self._call(exchange, b"/"), function.spec.slimfaas
            call.direct, private = True, _is_private(function, call.path)
            # Fn passes this header on, and each FDK reads its values in another way. So it may name any path.
            if any(normalized(name).endswith(_URL) for name, _ in call.headers):
                private |= settings.private or any(
                    rule.private for rule in settings.paths_start_with_visibility
                )
            if target := self._admit(exchange, function, call, private):
                return target
        raise HttpError(404, f"no function has the id {fn_id[:200]!r}")

    def by_event(self, exchange: Exchange, event: str, path: bytes) -> list[Target]:
        """A subscription opens a private function to those who may publish its event, but no private path."""
        identity, targets = self.access.identify(exchange), []
        for function in self._registry.by_event(event):
            settings, call = function.spec.slimfaas, self._call(exchange, path)
            call.event = event
            flags = (each.private for each in settings.subscribe_events if each.event == event)
            private_event = any(settings.private if flag is None else flag for flag in flags)
            private_path = _is_private(function, call.path, default=False)
            if (not private_event or identity.may_publish(event)) and (
                not private_path or identity.may_call(function.spec)
            ):
                targets.append(Target(function, call, private_event or private_path, identity))
        if not targets:
            raise HttpError(404, f"no function subscribes to {event[:200]!r}")
        self._let_through(exchange, targets)
        return targets

    def may_follow(self, exchange: Exchange, function: Function | None, record: Record) -> bool:
        """Whether the holder of a queued call's id may ask after it, or report on it."""
        private = record.private or (function is not None and _is_private(function, record.path.encode()))
        return not private or self.access.identify(exchange).may_call(function.spec if function else None)

    def _admit(self, exchange: Exchange, function: Function, call: Call, private: bool) -> Target | None:
        identity = self.access.identify(exchange)
        if private and not identity.may_call(function.spec):
            return None
        if exchange.opens_websocket:
            require_web_server(function.spec)
            call.websocket = True
        self._let_through(exchange, [target := Target(function, call, private, identity)])
        return target

    def _let_through(self, exchange: Exchange, targets: list[Target]) -> None:
        identity = targets[0].identity
        if limited := [each.function.spec for each in targets if each.function.spec.options.rate_limit]:
            caller = identity.key or f"at {exchange.client_address}"
            self._limits.consume(limited, caller, trio.current_time())
        for target in targets:
            target.call.token_name = identity.name
            target.call.nested = self._for_replicas or identity.replica is not None

    def _call(self, exchange: Exchange, path: bytes) -> Call:
        headers = without(wire.end_to_end(exchange.headers), b"host", b"expect")
        return Call(
            method=exchange.method,
            url=exchange.origin + exchange.target,
            path=path or b"/",
            query=exchange.query,
            headers=self.access.without_credentials(headers),
            body=exchange.body,
            client=exchange.client_address,
        )


def no_function(name: str) -> HttpError:
    return HttpError(404, f"no function is named {name[:200]!r}")


def _may_see(identity: Identity, function: Function, to_wake: bool) -> bool:
    spec = function.spec
    return not spec.slimfaas.private or identity.may_call(spec) or (identity.may_read and not to_wake)


def _is_private(function: Function, path: bytes, default: bool | None = None) -> bool:
    settings = function.spec.slimfaas
    default = settings.private if default is None else default
    return is_private(path or b"/", settings.paths_start_with_visibility, default)
