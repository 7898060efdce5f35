"""`@fdk.function`, which marks a callable as the function to serve."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, Literal, Protocol, TypeVar, overload

    from fdk.api.request import Request

    Handler = Callable[[Request], Any]
    HandlerT = TypeVar("HandlerT", bound=Handler)
    LoopName = Literal["asyncio", "trio"]

    class Lifespan(Protocol):
        async def start(self) -> None: ...
        async def stop(self) -> None: ...


if TYPE_CHECKING:

    @overload
    def function(handler: HandlerT, /, *, loop: LoopName = ...) -> HandlerT: ...
    @overload
    def function(*, loop: LoopName = ...) -> Callable[[HandlerT], HandlerT]: ...


def function(handler: Any = None, /, *, loop: LoopName = "asyncio") -> Any:
    """Mark a handler, which takes a `Request`, as the function to serve. It stays directly callable.

    `loop` names the library that runs the handler if it is async.
    """
    if loop not in ("asyncio", "trio"):
        raise ValueError(f'loop must be "asyncio" or "trio", not {loop!r}')
    if handler is None:
        return lambda handler: function(handler, loop=loop)
    if not callable(handler):
        raise TypeError(f'@fdk.function got {handler!r}; its options are keywords, as in loop="trio"')
    if not hasattr(handler, "__dict__") or hasattr(handler, "__func__"):
        from functools import partial

        handler = partial(handler)  # methods and built-ins take no attributes
    handler._fdk_loop = loop
    return handler


def loop_of(candidate: object) -> str | None:
    """The loop that `function` was given for this object, or None if it is not marked."""
    try:
        # Not getattr: a module's globals may hold mocks and lazy proxies, which answer to any name.
        loop: str | None = object.__getattribute__(candidate, "__dict__").get("_fdk_loop")
    except AttributeError:
        return None
    return loop


def lifespan_of(handler: object) -> Lifespan | None:
    """What must start before this handler's first call and stop after its last, if it is from `fdk.asgi`."""
    return vars(handler).get("_fdk_lifespan") if loop_of(handler) else None
