"""Finding the function that a request is for. Every route looks here, so visibility is decided once.

What a caller may not reach gets the very answer that it would if it did not exist.
"""

from dataclasses import dataclass

from agent.dispatch.call import Call
from agent.dispatch.function import Function
from agent.functions.visibility import is_private
from agent.gateway.access import Access
from agent.http.exchange import Exchange
from agent.http.messages import HttpError, without
from agent.registry import Registry
from fdk import wire

# Response headers that a function may not set. With the second, its service worker could take the
# whole origin, and put a page of its own in the dashboard's place.
NOT_FOR_FUNCTIONS = (b"fn-call-id", b"service-worker-allowed")


@dataclass(frozen=True, slots=True, eq=False)
class Target:
    function: Function
    call: Call
    private: bool


class Targets:
    def __init__(self, registry: Registry, access: Access) -> None:
        self._registry = registry
        self._access = access

    def visible(self, exchange: Exchange) -> list[Function]:
        insider = self._access.admits(exchange, private=True)
        return [function for function in self._registry if insider or not function.spec.slimfaas.private]

    def function(self, exchange: Exchange, name: str) -> Function:
        """For what concerns a function as a whole, and none of its paths."""
        function = self._registry.by_name(name)
        if not (function and self._access.admits(exchange, private=function.spec.slimfaas.private)):
            raise no_function(name)
        return function

    def by_name(self, exchange: Exchange, name: str, path: bytes) -> Target:
        if function := self._registry.by_name(name):
            private = _is_private(function, path)
            if self._access.admits(exchange, private=private):
                return Target(function, self._call(exchange, path), private)
        raise no_function(name)

    def by_trigger(self, exchange: Exchange, app: str, source: bytes) -> Target:
        if match := self._registry.by_trigger(app, source or b"/"):
            # A handler may go by its own path, or by the whole URL.
            private = _is_private(match.target, match.path) or _is_private(
                match.target, source, default=False
            )
            if self._access.admits(exchange, private=private):
                call = self._call(exchange, match.path)
                call.params = match.params
                return Target(match.target, call, private)
        raise HttpError(404, f"no trigger for {exchange.path[:200].decode()}")

    def by_id(self, exchange: Exchange, fn_id: str) -> Target:
        if function := self._registry.by_id(fn_id):
            private, settings = _is_private(function, b"/"), function.spec.slimfaas
            if wire.find(exchange.headers, wire.URL):  # Fn passes it on, so the caller names any path
                private |= settings.private or any(
                    rule.private for rule in settings.paths_start_with_visibility
                )
            if self._access.admits(exchange, private=private):
                call = self._call(exchange, b"/")
                call.direct = True
                return Target(function, call, private)
        raise HttpError(404, f"no function has the id {fn_id[:200]!r}")

    def by_event(self, exchange: Exchange, event: str, path: bytes) -> list[Target]:
        """A public subscription opens a private function to its event, but opens no private path."""
        targets = []
        for function in self._registry.by_event(event):
            settings = function.spec.slimfaas
            flags = (each.private for each in settings.subscribe_events if each.event == event)
            private = any(settings.private if flag is None else flag for flag in flags)
            private = private or _is_private(function, path, default=False)
            if self._access.admits(exchange, private=private):
                call = self._call(exchange, path)
                call.event = event
                targets.append(Target(function, call, private))
        if not targets:
            raise HttpError(404, f"no function subscribes to {event[:200]!r}")
        return targets

    def may_follow(self, exchange: Exchange, function: Function | None, path: str, was_private: bool) -> bool:
        """Whether the holder of a queued call's id may ask after it, or report on it."""
        private = was_private or (function is not None and _is_private(function, path.encode()))
        return self._access.admits(exchange, private=private)

    def _call(self, exchange: Exchange, path: bytes) -> Call:
        headers = without(wire.end_to_end(exchange.headers), b"host", b"expect")
        return Call(
            method=exchange.method,
            url=exchange.origin + exchange.target,
            path=path or b"/",
            query=exchange.query,
            headers=self._access.without_credentials(headers),
            body=exchange.body,
        )


def no_function(name: str) -> HttpError:
    return HttpError(404, f"no function is named {name[:200]!r}")


def _is_private(function: Function, path: bytes, default: bool | None = None) -> bool:
    settings = function.spec.slimfaas
    default = settings.private if default is None else default
    return is_private(path or b"/", settings.paths_start_with_visibility, default)
