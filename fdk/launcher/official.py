"""`fdk.handle` and `fdk.start`: serving from Python instead of from the command line."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, NoReturn

from fdk.customer_code import Function
from fdk.launcher import process
from fdk.server import listener

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop


def handle(handle_code: Function) -> NoReturn:
    """Serve on the socket that FN_LISTENER names, until a signal ends the process."""
    if not isinstance(handle_code, Function):
        sys.exit(
            "fdk: fdk.handle() takes a customer_code.Function; remove the call and run `fdk FILE [HANDLER]`"
        )
    process.serve(listener.from_environment, handle_code.handler)


def start(handle_code: Function, uds: str, loop: AbstractEventLoop | None = None) -> NoReturn:
    """Serve on the socket `uds`, with or without "unix:", until a signal ends the process."""
    if loop is not None:
        import asyncio

        asyncio.set_event_loop(loop)
    process.serve(lambda: listener.on_path(str(uds).removeprefix("unix:")), handle_code.handler)
