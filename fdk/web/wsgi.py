"""The server's side of PEP 3333."""

import io
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any
from urllib.parse import unquote_to_bytes

from fdk.api import current
from fdk.api.multimap import decode
from fdk.api.request import Request
from fdk.api.response import Response
from fdk.server.reply import InvalidResponse
from fdk.web.mount import REQUEST_KEY, AppResponse, as_function, mounted

App = Callable[[dict[str, Any], Any], Iterable[bytes]]

_UNPREFIXED = ("CONTENT_LENGTH", "CONTENT_TYPE")


def wsgi(app: App) -> Callable[[Request], Response]:
    """A function that serves a WSGI app, such as Flask's or Django's: `main = fdk.wsgi(app)`."""

    def serve_app(request: Request) -> Response:
        return _Run().response(app, request)

    return as_function(serve_app, app, "wsgi")


def _environ(request: Request) -> dict[str, Any]:
    at = mounted(request)
    target = (at.root + at.path + (b"?" + at.query if at.query else b"")).decode("latin-1")
    environ: dict[str, Any] = {
        "REQUEST_METHOD": request.method,
        "SCRIPT_NAME": unquote_to_bytes(at.root).decode("latin-1"),
        "PATH_INFO": unquote_to_bytes(at.path).decode("latin-1"),
        "QUERY_STRING": at.query.decode("latin-1"),
        "SERVER_NAME": at.host,
        "SERVER_PORT": str(at.port),
        "SERVER_PROTOCOL": "HTTP/1.1",
        # The standard has no place for the undecoded path. Apps look for it under these two names.
        "REQUEST_URI": target,
        "RAW_URI": target,
        "wsgi.version": (1, 0),
        "wsgi.url_scheme": at.scheme,
        "wsgi.input": io.BufferedReader(_Input(request.stream())),
        "wsgi.input_terminated": True,  # so a body with no Content-Length may be read to its end
        "wsgi.errors": sys.stderr,
        "wsgi.multithread": current.is_concurrent,
        "wsgi.multiprocess": True,
        "wsgi.run_once": False,
        REQUEST_KEY: request,
    }
    if client := request.client:
        environ["REMOTE_ADDR"] = client
    for name, value in at.headers:
        if b"_" in name:  # X_User would pass for the X-User that a proxy in front vouches for
            continue
        key = name.upper().replace(b"-", b"_").decode("latin-1")
        key = key if key in _UNPREFIXED else f"HTTP_{key}"
        earlier = environ[key] + ("; " if name == b"cookie" else ", ") if key in environ else ""
        environ[key] = earlier + value.decode("latin-1")
    return environ


class _Input(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        rest = self._rest or memoryview(next(self._pieces, b""))
        size = min(len(buffer), len(rest))
        buffer[:size], self._rest = rest[:size], rest[size:]
        return size


class _Run:
    """One call of the app, and then the iterator over its body."""

    def __init__(self) -> None:
        self._head: Response | None = None
        self._head_is_final = False
        self._ready: deque[bytes] = deque()
        self._rest: Iterator[bytes] = iter(())
        self._cleanup = ExitStack()

    def response(self, app: App, request: Request) -> Response:
        with ExitStack() as cleanup:
            result = app(_environ(request), self._start_response)
            if hasattr(result, "close"):
                cleanup.callback(result.close)
            self._rest = iter(result)
            self._fill()  # a generator may start its response, or change it, until its first bytes
            if self._head is None:
                raise InvalidResponse("the app returned without calling start_response")
            if isinstance(result, list | tuple) or not self._ready:
                self._head.body = b"".join(self)
            elif request.method == "HEAD":  # which must not wait for an endless stream
                self._head.body = iter(())
            else:
                self._head.body, self._cleanup = self, cleanup.pop_all()
            return self._head

    def __iter__(self) -> "_Run":
        return self

    def __next__(self) -> bytes:
        self._fill()
        if not self._ready:
            raise StopIteration
        return self._ready.popleft()

    def close(self) -> None:
        self._cleanup.close()

    def _fill(self) -> None:
        if not self._ready:
            for piece in self._rest:
                self._write(piece)
                if self._ready:
                    return

    def _start_response(
        self, status: str, headers: list[tuple[str, str]], exc_info: Any = None
    ) -> Callable[[bytes], None]:
        if exc_info and self._head_is_final:
            raise exc_info[1].with_traceback(exc_info[2])
        if self._head and not exc_info:
            raise InvalidResponse("the app called start_response twice, without exc_info")
        code = status.partition(" ")[0] if isinstance(status, str) else ""
        if not (len(code) == 3 and code.isdecimal()):
            raise InvalidResponse('the app\'s status must be text such as "200 OK"')
        try:
            pairs = [(name, decode(value.encode("latin-1"))) for name, value in headers]
        except (AttributeError, TypeError, ValueError) as error:
            raise InvalidResponse("the app's headers must be pairs of Latin-1 text") from error
        self._head = AppResponse(None, int(code), pairs)
        return self._write

    def _write(self, piece: bytes) -> None:
        if not isinstance(piece, bytes | bytearray | memoryview):
            raise InvalidResponse(f"a WSGI app's body is made of bytes, not {type(piece).__name__}")
        if piece:
            if self._head is None:
                raise InvalidResponse("the app gave its body before calling start_response")
            self._head_is_final = True
            self._ready.append(bytes(piece))
