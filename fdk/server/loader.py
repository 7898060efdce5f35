"""Import the function's file and find its handler."""

from __future__ import annotations

import os
import sys
from importlib.util import module_from_spec, spec_from_file_location

from fdk.api.decorator import loop_of
from fdk.server import own_modules, tracebacks
from fdk.server.relative_imports import ALIAS_PREFIX

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from socket import socket
    from types import ModuleType
    from typing import Any

    from fdk.api.decorator import Handler

_ASYNC_CODE_FLAGS = 0x80 | 0x200  # inspect.CO_COROUTINE and CO_ASYNC_GENERATOR, without that slow import


class LoadError(Exception):
    """Why there is no function to serve, in one line that is safe to show to a caller."""

    traceback = b""  # of the exception that it summarises

    @classmethod
    def summarising(cls, error: BaseException) -> LoadError:
        """Name an exception from the function's own code, without its text, which may hold secrets."""
        detail = ""
        if isinstance(error, ImportError) and error.name:
            detail = f" for the module {error.name}"
        elif isinstance(error, SyntaxError) and error.filename:
            detail = f" at {os.path.basename(error.filename)}, line {error.lineno}"
        summary = cls(f"loading the function raised {type(error).__name__}{detail}")
        summary.traceback = tracebacks.encode(error)
        return summary


class Function:
    """A handler that takes a `Request`, with the event loop that the user's own callable needs."""

    def __init__(self, target: Callable[..., Any], handler: Handler) -> None:
        self.handler = handler
        self.while_waiting: Callable[[socket], None] | None = None  # for the `Scheduler`
        self.loop = loop_of(target) or "asyncio"
        flags = getattr(getattr(target, "__code__", None), "co_flags", 0)
        self.is_async = bool(flags & _ASYNC_CODE_FLAGS)
        if self.loop == "trio":
            __import__("trio")  # if it is missing, that is a failure to load


def load(path: str, name: str | None = None) -> Callable[..., Any]:
    module = import_file(path)
    file = os.path.basename(path)
    name = name or _default_name(module, file)
    if not hasattr(module, name):
        marked = ", ".join(_marked(module))
        hint = f"its functions are: {marked}" if marked else "define it, or mark one with @fdk.function"
        raise LoadError(f"{file} has no handler named {name!r}; {hint}")
    target: Callable[..., Any] = getattr(module, name)
    if not callable(target):
        raise LoadError(f"{name!r} in {file} is of type {type(target).__name__}; a handler must be callable")
    return target


def import_file(path: str) -> ModuleType:
    if not os.path.isfile(path):
        problem = "is not a file" if os.path.exists(path) else "does not exist"
        raise LoadError(f"{path} {problem}; give the path of the function's Python file")
    path = os.path.abspath(path)
    folder, file = os.path.split(path)
    name = os.path.splitext(file)[0]
    if name in sys.stdlib_module_names or name in ("fdk", "h11", "httptools"):
        # A function called json.py or random.py must not stand in for that module.
        name = ALIAS_PREFIX + name
        sys.path.append(folder)
    elif folder not in sys.path:
        sys.path.insert(0, folder)

    own_modules.claim(folder)
    source = own_modules.OwnLoader(name, path)
    spec = spec_from_file_location(name, path, loader=source)
    assert spec is not None
    module = sys.modules[name] = module_from_spec(spec)
    # No cached bytecode, so that a function of one file leaves nothing in its folder.
    exec(compile(source.get_data(path), path, "exec", dont_inherit=True), vars(module))
    return module


def _default_name(module: ModuleType, file: str) -> str:
    marked = _marked(module)
    candidates = [name for name in marked if _home(getattr(module, name)) == module.__name__]
    if not candidates and hasattr(module, "handler"):
        return "handler"
    candidates = candidates or marked  # those imported from elsewhere come last
    if not candidates and callable(vars(module).get("app")):
        raise LoadError(f"{file} has no handler; for its app, add `main = fdk.asgi(app)`, or `fdk.wsgi(app)`")
    if not candidates:
        raise LoadError(f"{file} has no handler; mark a function with @fdk.function, or name one `handler`")
    if len(candidates) > 1:
        names = ", ".join(candidates)
        raise LoadError(
            f"{file} has several functions ({names}); name one, as in `fdk {file} {candidates[0]}`"
        )
    return candidates[0]


def _marked(module: ModuleType) -> list[str]:
    """The names of the decorated functions, counting aliases once."""
    names: dict[int, str] = {}
    for name, value in vars(module).items():
        if callable(value) and loop_of(value):
            names.setdefault(id(value), name)
    return list(names.values())


def _home(function: object) -> str | None:
    return getattr(function, "__module__", None)
