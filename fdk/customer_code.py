"""Official interface: a handler named by its file, and imported when first needed."""

from collections.abc import Callable
from typing import Any, Protocol

from fdk.server import loader


class HandlerSource(Protocol):
    def handler(self) -> Callable[..., Any]: ...


class Function:
    def __init__(self, func_module_path: str, entrypoint: str = "handler") -> None:
        self._path = func_module_path
        self._entrypoint = entrypoint
        self._handler: Callable[..., Any] | None = None

    def handler(self) -> Callable[..., Any]:
        if self._handler is None:
            self._handler = loader.load(self._path, self._entrypoint)
        return self._handler
