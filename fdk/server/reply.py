"""From a handler's response to the status, headers and bytes that the agent gets. No I/O."""

from __future__ import annotations

from fdk import version, wire
from fdk.api.multimap import encode
from fdk.api.request import IncompleteBody, Request
from fdk.api.response import Response

_IDENTITY = [(wire.FDK_VERSION, version.FDK.encode()), (wire.FDK_RUNTIME, version.RUNTIME.encode())]
_RESERVED = tuple(
    name.lower() for name in (wire.SLIM_PREFIX, wire.STATUS, wire.FDK_VERSION, wire.FDK_RUNTIME)
)
_TOKEN = b"!#$%&'*+-.^_`|~0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"
_CONTROL = bytes([*range(9), *range(10, 32), 127])
_JSON = b"application/json"
_MAX_MESSAGE = 500


class InvalidResponse(Exception):
    """What the handler returned cannot be sent. The caller sees the message, so it quotes no data."""


class Reply:
    """A message to the agent: all of it, or the start of a stream. `length` is None for a chunked one."""

    __slots__ = ("body", "headers", "length", "status")

    def __init__(self, status: int, headers: wire.Headers, body: bytes, length: int | None) -> None:
        self.status = status
        self.headers = headers + _IDENTITY
        self.body = body
        self.length = length


def whole(request: Request, response: Response) -> Reply:
    body, content_type = _encode_body(response.body)
    status, headers, _ = _encode_head(request, response, content_type)
    return Reply(status, headers, body, len(body))


def stream_start(request: Request, response: Response, first_piece: object) -> Reply:
    body, content_type = encode_piece(first_piece)
    status, headers, declared = _encode_head(request, response, content_type)
    if declared is not None and not declared.isdigit():
        raise InvalidResponse("the response's Content-Length is not a number of bytes")
    return Reply(status, headers, body, None if declared is None else int(declared))


def failure(error: BaseException, traceback: bytes = b"") -> Reply:
    """The reply for a handler that raised. An exception's text may hold secrets, so the message lacks it."""
    if isinstance(error, InvalidResponse | IncompleteBody):
        return refusal(502, str(error), traceback=traceback)
    status = 504 if isinstance(error, TimeoutError) else 502
    return refusal(status, f"the handler raised {type(error).__name__}", traceback=traceback)


def refusal(status: int, message: str, *headers: tuple[bytes, bytes], traceback: bytes = b"") -> Reply:
    """An error of the FDK's own, as opposed to a response that the handler chose."""
    line = (
        " ".join(message.split())[:_MAX_MESSAGE].strip().encode("utf-8", "replace").translate(None, _CONTROL)
    )
    if traceback:  # in the body, since the agent's limit on a head may be small
        return Reply(
            status, [(wire.ERROR, line), (wire.TRACEBACK, b"1"), *headers], traceback, len(traceback)
        )
    body = _encode_json({"message": line.decode()})
    return Reply(status, [(b"Content-Type", _JSON), (wire.ERROR, line), *headers], body, len(body))


def encode_piece(piece: object) -> tuple[bytes, bytes]:
    """Text or binary data as bytes, with the content type that suits it."""
    if isinstance(piece, bytes | bytearray | memoryview):
        return bytes(piece), b"application/octet-stream"
    if not isinstance(piece, str):
        raise InvalidResponse(f"a streamed response yields bytes or str, not {type(piece).__name__}")
    try:
        return encode(piece), b"text/plain; charset=utf-8"
    except UnicodeEncodeError as error:
        raise InvalidResponse("the response's text has a lone surrogate, which UTF-8 cannot hold") from error


def _encode_body(body: object) -> tuple[bytes, bytes | None]:
    if body is None:
        return b"", None
    if isinstance(body, str | bytes | bytearray | memoryview):
        return encode_piece(body)
    return _encode_json(body), _JSON


def _encode_json(value: object) -> bytes:
    from fdk.api.json_values import dumps

    try:
        text = dumps(value, ensure_ascii=False, allow_nan=False)
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidResponse(f"the handler's result is not valid as JSON: {error}") from error
    return text.encode("utf-8", "backslashreplace")  # which spells a lone surrogate as JSON does


def _encode_head(
    request: Request, response: Response, content_type: bytes | None
) -> tuple[int, wire.Headers, bytes | None]:
    """The wire status and headers, and apart from them any Content-Length that may frame a stream."""
    status = response.status
    if not isinstance(status, int) or not 200 <= status <= 599:
        raise InvalidResponse("the response's status must be an integer from 200 to 599")

    headers = [_encode_header(name, value) for name, value in response.headers]
    declared = wire.find(headers, b"Content-Length")
    if declared is not None:
        headers = [header for header in headers if header[0].lower() != b"content-length"]
    if content_type and response.guesses_type and wire.find(headers, b"Content-Type") is None:
        headers.append((b"Content-Type", content_type))

    if request.is_http:
        if declared is not None and request.method == "HEAD":
            # It describes the body that GET would give, not the one that follows.
            headers.append((b"Content-Length", declared))
            declared = None
        return 200, [(wire.STATUS, b"%d" % status), *wire.wrap(headers)], declared

    headers = [header for header in wire.end_to_end(headers) if not header[0].lower().startswith(_RESERVED)]
    if status in (200, 502, 504):  # Fn destroys a container that answers with any other
        return int(status), headers, declared
    return 200, [(wire.STATUS, b"%d" % status), *headers], declared


def _encode_header(name: object, value: object) -> tuple[bytes, bytes]:
    raw_name = _header_bytes(name)
    if not raw_name or raw_name.translate(None, _TOKEN):
        raise InvalidResponse("a response header's name is not valid: use letters, digits and hyphens")
    raw_value = _header_bytes(value)
    if raw_value is None:
        kind = type(value).__name__
        raise InvalidResponse(f"the response header {raw_name.decode()} must be valid text, not this {kind}")
    if raw_value.translate(None, _CONTROL) != raw_value:
        raise InvalidResponse(
            f"the response header {raw_name.decode()} has a line break or control character"
        )
    return raw_name, raw_value.strip()


def _header_bytes(value: object) -> bytes | None:
    if isinstance(value, bytes):
        return value
    try:
        return encode(str(value)) if isinstance(value, str | int | float) else None
    except UnicodeEncodeError:
        return None
