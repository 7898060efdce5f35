"""A call as its handler sees it. Nothing is parsed or read until it is asked for."""

from __future__ import annotations

import io
from functools import cached_property
from types import MappingProxyType

from fdk import wire
from fdk.api.config import environment
from fdk.api.errors import BadRequest, FormTooLarge
from fdk.api.multimap import Headers, MultiMap, decode, decode_headers, encode, parse_query

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping
    from datetime import datetime
    from typing import Any

    from fdk.api.uploads import Files

DEFAULT_TIMEOUT = 30  # seconds, as in Fn


class IncompleteBody(ConnectionError):
    """The request body broke off before its end."""


class BodyStream:
    """A body in pieces as they arrive, for `for` and `async for`. This base class serves given pieces."""

    def __init__(self, *pieces: bytes) -> None:
        self._pieces = filter(None, pieces)

    def __iter__(self) -> BodyStream:
        return self

    def __next__(self) -> bytes:
        return next(self._pieces)

    def __aiter__(self) -> BodyStream:
        return self

    async def __anext__(self) -> bytes:
        for piece in self._pieces:
            return piece
        raise StopAsyncIteration

    async def wait_for_hang_up(self) -> bool:
        """After the last piece: True once the sender has closed its connection, False if we cannot tell."""
        return False


class Request:
    """One call. The server builds it; in tests, `fdk.testing` does."""

    def __init__(
        self, wire_headers: wire.Headers, body: BodyStream, config: Mapping[str, str] | None = None
    ) -> None:
        #: Every header as the agent sent it, the caller's still encapsulated.
        self.wire_headers = wire_headers
        #: The function's settings, among the rest of its environment. SLIMFN_TOKEN is left out.
        self.config: Mapping[str, str] = MappingProxyType(environment() if config is None else config)
        self._source = body
        self._streaming = False
        self._body: bytes | None = None
        self._refusal: FormTooLarge | None = None  # why the body was dropped part of the way through

    @property
    def call_id(self) -> str:
        return self._platform(wire.CALL_ID)

    @property
    def function(self) -> str:
        """The function's name, or "" under a server that does not give it."""
        return self.config.get("FN_NAME") or self.config.get("FN_FN_NAME", "")

    @property
    def is_http(self) -> bool:
        """Whether the call carries an HTTP request, as on every route but /invoke."""
        return wire.find(self.wire_headers, wire.INTENT) == wire.HTTP_INTENT

    @cached_property
    def deadline(self) -> datetime:
        """When the agent gives up on this call. It always has a time zone."""
        from datetime import UTC, datetime, timedelta

        try:
            deadline = datetime.fromisoformat(self._platform(wire.DEADLINE).upper())
        except ValueError:
            return datetime.now(UTC) + timedelta(seconds=DEFAULT_TIMEOUT)
        return deadline if deadline.tzinfo else deadline.replace(tzinfo=UTC)

    @property
    def method(self) -> str:
        return self._platform(wire.METHOD) or self._platform(wire.METHOD_ALIAS) or "POST"

    @property
    def url(self) -> str:
        """The URL that was called, or "" under a server that does not give it."""
        return self._platform(wire.URL) or self._platform(wire.DIRECT_URL)

    @property
    def path(self) -> str:
        """What follows the function's name or trigger: it starts with "/" and is still percent-encoded."""
        return self._platform(wire.PATH) or host_and_path(self._platform(wire.URL))[1] or "/"

    @property
    def query_string(self) -> str:
        return self.url.partition("?")[2]

    @cached_property
    def query(self) -> MultiMap:
        return parse_query(self.query_string)

    @cached_property
    def params(self) -> MultiMap:
        """The values of the parameters in the trigger's path."""
        return parse_query(self._platform(wire.PARAMS))

    @property
    def event(self) -> str | None:
        """The name of the event that this call delivers, if it does."""
        return parse_query(f"={self._platform(wire.EVENT)}").get("") or None

    @property
    def caller(self) -> str | None:
        """The name of the agent's token that the caller showed, if it showed one."""
        return self._platform(wire.CALLER) or None

    @property
    def client(self) -> str | None:
        """The caller's IP address, if the agent gave one."""
        return self._platform(wire.CLIENT) or None

    @property
    def occurrence(self) -> datetime | None:
        """The time for which a cron trigger made this call, if one did."""
        from datetime import datetime

        stamp = self._platform(wire.OCCURRENCE)
        return datetime.fromisoformat(stamp) if stamp else None

    @property
    def try_number(self) -> int:
        """Which try at an async call this is, from 1."""
        number = self.headers.get(decode(wire.TRY_NUMBER), "")
        return int(number) if number.isdecimal() and len(number) < 10 else 1

    @property
    def is_last_try(self) -> bool:
        """False if the queue would try again after a failure."""
        return self.headers.get(decode(wire.LAST_TRY)) != "false"

    @cached_property
    def headers(self) -> Headers:
        """The caller's headers, and none of the platform's."""
        own = self._split_headers()[0]
        host = host_and_path(self.url)[0]
        if host and wire.find(own, b"Host") is None:
            own.insert(0, (b"Host", encode(host)))
        return decode_headers(own)

    @cached_property
    def platform_headers(self) -> Headers:
        return decode_headers(self._split_headers()[1])

    @property
    def body(self) -> bytes:
        """The whole body. This blocks until it has arrived; `read` lets other tasks run meanwhile."""
        if self._body is None:
            whole = io.BytesIO()  # joining would need the memory twice over
            whole.writelines(self._whole_source())
            self._body = whole.getvalue()
        return self._body

    async def read(self) -> bytes:
        """Wait for the whole body, after which `body`, `text`, `json`, `form` and `files` do not block."""
        if self._body is None:
            whole = io.BytesIO()
            async for piece in self._whole_source():
                whole.write(piece)
            self._body = whole.getvalue()
        return self._body

    @property
    def text(self) -> str:
        """The body, decoded as Content-Type's charset or else as UTF-8."""
        parameters = self.headers.get("Content-Type", "").lower().partition("charset=")[2]
        charset = parameters.partition(";")[0].strip('" ') or "utf-8"
        body = self.body
        try:
            return body.decode(charset)
        except (LookupError, ValueError) as error:
            raise BadRequest(f"the request body is not {charset} text") from error

    def json(self) -> Any:
        import json

        if not self.body:
            raise BadRequest("the request body is empty, and JSON was expected")
        try:
            return json.loads(self.body)
        except (ValueError, RecursionError) as error:
            raise BadRequest(f"the request body is not valid JSON: {error}") from error

    @property
    def form(self) -> MultiMap:
        """The fields of a URL-encoded or multipart body, less its files. Empty for any other body."""
        return self._form_and_files[0]

    @property
    def files(self) -> Files:
        """The files of a multipart body, by their fields' names."""
        return self._form_and_files[1]

    def stream(self) -> BodyStream:
        """The body piece by piece, without holding it in memory."""
        if self._body is not None:
            return BodyStream(self._body)
        if self._refusal:
            raise self._refusal
        self._streaming = True
        return self._source

    def __repr__(self) -> str:
        return f"<Request {self.method} {self.path}>"

    @cached_property
    def _form_and_files(self) -> tuple[MultiMap, Files]:
        from fdk.api import forms

        return forms.parse(self.headers.get("Content-Type", ""), self._read_form)

    def _read_form(self, limit: int) -> bytes:
        too_large = f"the form is larger than {limit >> 20} MiB"
        if self._body is None:
            whole = io.BytesIO()
            for piece in self._whole_source():
                if whole.tell() + len(piece) > limit:
                    self._refusal = FormTooLarge(too_large)
                    raise self._refusal
                whole.write(piece)
            self._body = whole.getvalue()
        if len(self._body) > limit:
            raise FormTooLarge(too_large)
        return self._body

    def _whole_source(self) -> BodyStream:
        if self._refusal:
            raise self._refusal
        if self._streaming:
            raise RuntimeError("request.stream() keeps no copy of the body; to use both, read the body first")
        return self._source

    def _platform(self, name: bytes) -> str:
        # A caller's header of the same name has a prefix, so it cannot match.
        return decode(wire.find(self.wire_headers, name) or b"")

    def _split_headers(self) -> tuple[wire.Headers, wire.Headers]:
        if self.is_http:
            return wire.unwrap(self.wire_headers)
        own: wire.Headers = []
        platform: wire.Headers = []
        for header in wire.end_to_end(self.wire_headers):
            name = header[0].lower()
            (platform if name.startswith(b"fn-") or name == b"host" else own).append(header)
        return own, platform


def host_and_path(url: str) -> tuple[str, str]:
    url = url.partition("?")[0]
    if url.startswith("/"):
        return "", url
    host, slash, path = url.partition("://")[2].partition("/")
    return host, slash + path
