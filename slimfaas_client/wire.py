"""SlimFaas's WebSocket protocol as plain data: text messages, binary frames, and what they carry.

The agent and the client both use this module, so the two sides cannot drift apart. It does no I/O
and imports only the standard library. Whatever is malformed raises `WireError`, and nothing else.
"""

import base64
import json
import re
import struct
from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

Payload = dict[str, Any]
HeaderMap = dict[str, list[str]]
_T = TypeVar("_T")

# Our extensions. Register offers them, and RegisterResponse lists those that the server accepts.
CHUNKED_BODIES = "chunked-bodies"
DRAIN = "drain"
EXTENSIONS = (CHUNKED_BODIES, DRAIN)

ID_SIZE = 36
_HEADER = struct.Struct(f">B{ID_SIZE}sBI")
HEADER_SIZE = _HEADER.size
END_OF_STREAM = 0x01


class MessageType(IntEnum):
    # Text messages
    REGISTER = 0
    REGISTER_RESPONSE = 1
    ASYNC_REQUEST = 2
    ASYNC_CALLBACK = 3
    PUBLISH_EVENT = 4
    PING = 5
    PONG = 6
    DRAIN = 100  # ours

    # Binary frames
    SYNC_REQUEST_START = 0x10
    SYNC_REQUEST_CHUNK = 0x11
    SYNC_REQUEST_END = 0x12
    SYNC_RESPONSE_START = 0x20
    SYNC_RESPONSE_CHUNK = 0x21
    SYNC_RESPONSE_END = 0x22
    SYNC_CANCEL = 0x30
    BODY_CHUNK = 0x40  # ours


class WireError(ValueError):
    """Something does not have the form that the protocol gives it."""


class Message(NamedTuple):
    type: int  # not always a MessageType: receivers ignore the types that they do not know
    correlation_id: str
    payload: Payload  # empty for null


class Frame(NamedTuple):
    type: int
    correlation_id: str
    payload: bytes


class RequestHead(NamedTuple):
    """What sync requests, async requests and events have in common."""

    method: str
    path: str  # without a leading slash
    query: str  # with its question mark, or empty
    headers: HeaderMap


class Registration(NamedTuple):
    """A Register's payload. Lists keep their order, and visibility and trust their spelling."""

    function_name: str
    depends_on: tuple[str, ...] = ()
    events: tuple[tuple[str, str | None], ...] = ()  # name and visibility
    default_visibility: str = "Public"
    paths: tuple[tuple[str, str], ...] = ()  # prefix and visibility
    configuration: str = ""
    starts_with_others: bool = False
    parallel_requests: int = 10
    parallel_requests_per_pod: int = 10
    default_trust: str = "Trusted"


class RegisterResponse(NamedTuple):
    connection_id: str = ""
    error: str | None = None  # why the registration was refused
    extensions: tuple[str, ...] = ()


# JSON

_to_json = json.JSONEncoder(separators=(",", ":")).encode
_from_json = json.JSONDecoder().decode
_JSON_NAMES = {str: "a string", int: "an integer", bool: "true or false", dict: "an object", list: "an array"}


def _parse_object(data: str | bytes) -> Payload:
    try:
        value = _from_json(data if isinstance(data, str) else data.decode())
    except (ValueError, RecursionError) as error:
        raise WireError(f"invalid JSON: {error}") from None
    if not isinstance(value, dict):
        raise WireError("the JSON is not an object")
    return value


def field(payload: Payload, name: str, kind: type[_T], default: _T | None = None) -> _T:
    """A field of the given type. Null counts as absent, which is an error unless there is a default."""
    value = payload.get(name)
    if type(value) is kind:
        return value
    if value is not None:
        raise WireError(f"{name!r} must be {_JSON_NAMES[kind]}")
    if default is None:
        raise WireError(f"{name!r} is missing")
    return default


def _items(payload: Payload, name: str, kind: type[_T]) -> list[_T]:
    items = field(payload, name, list, [])
    if any(type(item) is not kind for item in items):
        raise WireError(f"each item of {name!r} must be {_JSON_NAMES[kind]}")
    return items


# Text messages

_OPENING = re.compile(r'\s*\{\s*"type"\s*:\s*(\d{1,3})\s*,\s*"correlationId"\s*:\s*"([^"\\]*)"')


def encode_message(kind: int, correlation_id: str = "", payload: Payload | None = None) -> str:
    return _to_json({"type": kind, "correlationId": correlation_id, "payload": payload})


def decode_message(data: str | bytes) -> Message:
    envelope = _parse_object(data)
    kind = field(envelope, "type", int, 0)  # as SlimFaas reads a message without one
    return Message(kind, field(envelope, "correlationId", str, ""), field(envelope, "payload", dict, {}))


def peek_message(opening: str) -> Message:
    """The type and id of a message that is too large to keep, from its first characters."""
    if not (match := _OPENING.match(opening)):
        raise WireError("the message does not begin with its type and id")
    return Message(int(match[1]), match[2], {})


# Binary frames

_ENDS = frozenset([MessageType.SYNC_REQUEST_END, MessageType.SYNC_RESPONSE_END])


def encode_frame(
    kind: int, correlation_id: str, payload: bytes | memoryview = b"", flags: int | None = None
) -> bytes:
    """One binary message. Unless `flags` is given, the two End frames get END_OF_STREAM."""
    if len(correlation_id) > ID_SIZE or not correlation_id.isascii():
        raise WireError(f"a frame's id has at most {ID_SIZE} ASCII characters, unlike {correlation_id!r}")
    if flags is None:
        flags = END_OF_STREAM if kind in _ENDS else 0
    return _HEADER.pack(kind, correlation_id.encode().ljust(ID_SIZE), flags, len(payload)) + payload


def decode_frame_header(data: bytes) -> tuple[int, str, int, int]:
    """The type, the id, the flags, and the length that the payload is said to have."""
    if len(data) < HEADER_SIZE:
        raise WireError(f"a frame has at least {HEADER_SIZE} bytes, and this one has {len(data)}")
    kind, padded_id, flags, length = _HEADER.unpack_from(data)
    if not padded_id.isascii():
        raise WireError("the frame's id is not ASCII")
    return kind, padded_id.decode().strip(" "), flags, length


def decode_frame(data: bytes) -> Frame:
    kind, correlation_id, _, length = decode_frame_header(data)
    payload = data[HEADER_SIZE : HEADER_SIZE + length]
    if len(payload) < length:
        raise WireError(f"the frame announces {length} bytes and holds {len(payload)}")
    return Frame(kind, correlation_id, payload)


# Header maps

_is_name = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+").fullmatch
_find_forbidden = re.compile(r"[\x00-\x08\x0a-\x1f\x7f\ud800-\udfff]").search


def check_headers(headers: Mapping[str, object]) -> HeaderMap:
    """A map that is fit to become HTTP headers. A lone string becomes a list of one."""
    checked = {}
    for name, given in headers.items():
        if not isinstance(name, str) or not _is_name(name):
            raise WireError(f"{name!r} is not a valid header name")
        values: list[Any] = list(given) if isinstance(given, (list, tuple)) else [given]
        for value in values:
            if not isinstance(value, str):
                raise WireError(f"header {name} must be text or a list of it, not {type(value).__name__}")
            if _find_forbidden(value):
                raise WireError(f"header {name} holds a line break or another character that HTTP forbids")
        checked[name] = values
    return checked


def headers_to_pairs(headers: Mapping[str, object]) -> list[tuple[bytes, bytes]]:
    checked = check_headers(headers)
    return [(name.encode(), value.encode().strip()) for name, values in checked.items() for value in values]


def headers_to_map(pairs: Iterable[tuple[bytes, bytes]]) -> HeaderMap:
    """Gather each header's values under its first spelling. Bytes that are not UTF-8 are read as Latin-1."""
    headers: HeaderMap = {}
    spellings: dict[bytes, str] = {}
    for name, value in pairs:
        try:
            text = value.decode()
        except UnicodeDecodeError:
            text = value.decode("latin-1")
        headers.setdefault(spellings.setdefault(name.lower(), name.decode("latin-1")), []).append(text)
    return headers


def _read_headers(payload: Payload) -> HeaderMap:
    headers: HeaderMap = {}
    for name, values in field(payload, "headers", dict, {}).items():
        headers[name] = values = values if type(values) is list else [values]
        for value in values:
            if type(value) is not str:
                raise WireError(f"header {name!r} must be a list of strings")
    return headers


# Registration

_SCALARS = {
    "default_visibility": "defaultVisibility",
    "configuration": "configuration",
    "starts_with_others": "replicasStartAsSoonAsOneFunctionRetrieveARequest",
    "parallel_requests": "numberParallelRequest",
    "parallel_requests_per_pod": "numberParallelRequestPerPod",
    "default_trust": "defaultTrust",
}


def register_payload(given: Registration) -> Payload:
    settings = {
        "dependsOn": list(given.depends_on),
        "subscribeEvents": [{"name": n, "visibility": v} if v else {"name": n} for n, v in given.events],
        "pathsStartWithVisibility": [{"path": path, "visibility": v} for path, v in given.paths],
        **{key: getattr(given, name) for name, key in _SCALARS.items()},
    }
    return {"functionName": given.function_name, "configuration": settings}


def read_register(payload: Payload) -> Registration:
    settings = field(payload, "configuration", dict, {})
    events = _items(settings, "subscribeEvents", dict)
    paths = _items(settings, "pathsStartWithVisibility", dict)
    usual = Registration._field_defaults
    return Registration(
        field(payload, "functionName", str),
        depends_on=tuple(_items(settings, "dependsOn", str)),
        events=tuple((field(e, "name", str), field(e, "visibility", str, "") or None) for e in events),
        paths=tuple((field(p, "path", str), field(p, "visibility", str, "Public")) for p in paths),
        **{name: field(settings, key, type(usual[name]), usual[name]) for name, key in _SCALARS.items()},
    )


def encode_register(correlation_id: str, payload: Payload, extensions: Iterable[str] = EXTENSIONS) -> str:
    return encode_message(MessageType.REGISTER, correlation_id, {**payload, "extensions": list(extensions)})


def read_extensions(payload: Payload) -> tuple[str, ...]:
    """Those of our extensions that a Register offers, or a RegisterResponse accepts."""
    listed = field(payload, "extensions", list, [])
    return tuple(name for name in EXTENSIONS if name in listed)


def encode_register_response(correlation_id: str, response: RegisterResponse) -> str:
    connection_id, error, extensions = response
    payload: Payload = {"success": error is None, "error": error, "connectionId": connection_id}
    if extensions:
        payload["extensions"] = list(extensions)
    return encode_message(MessageType.REGISTER_RESPONSE, correlation_id, payload)


def read_register_response(payload: Payload) -> RegisterResponse:
    if not field(payload, "success", bool, False):
        return RegisterResponse(error=field(payload, "error", str, "") or "the server gave no reason")
    return RegisterResponse(field(payload, "connectionId", str, ""), None, read_extensions(payload))


# Async requests and events. A body is bytes, None, or the id under which its chunks were sent.


def _request_payload(head: RequestHead, body: bytes | str | None) -> Payload:
    if isinstance(body, str):
        return {**head._asdict(), "body": None, "bodyId": body}
    return {**head._asdict(), "body": None if body is None else base64.b64encode(body).decode()}


def encode_async_request(
    element_id: str, head: RequestHead, body: bytes | str | None, *, try_number: int, is_last_try: bool
) -> str:
    payload = {"elementId": element_id, **_request_payload(head, body)}
    payload.update(isLastTry=is_last_try, tryNumber=try_number)
    return encode_message(MessageType.ASYNC_REQUEST, element_id, payload)


def encode_event(correlation_id: str, name: str, head: RequestHead, body: bytes | str | None) -> str:
    payload = {"eventName": name, **_request_payload(head, body)}
    return encode_message(MessageType.PUBLISH_EVENT, correlation_id, payload)


def _read_head(payload: Payload, method: str | None = None, path: str | None = None) -> RequestHead:
    method, path = field(payload, "method", str, method), field(payload, "path", str, path)
    return RequestHead(method, path, field(payload, "query", str, ""), _read_headers(payload))


def _read_body(payload: Payload) -> bytes | None:
    text = field(payload, "body", str, "")
    try:
        return base64.b64decode(text, validate=True) if text else None
    except ValueError:
        raise WireError("'body' is not base64") from None


def read_body_id(payload: Payload) -> str | None:
    return field(payload, "bodyId", str, "") or None


def read_async_request(payload: Payload) -> tuple[str, RequestHead, bytes | None, bool, int]:
    """The element's id, the head, the inline body unless it is empty, isLastTry and tryNumber."""
    tries = field(payload, "isLastTry", bool, False), field(payload, "tryNumber", int, 1)
    return field(payload, "elementId", str), _read_head(payload), _read_body(payload), *tries


def read_event(payload: Payload) -> tuple[str, RequestHead, bytes | None]:
    return field(payload, "eventName", str), _read_head(payload), _read_body(payload)


def encode_callback(element_id: str, status: int) -> str:
    quoted = _to_json(element_id)  # the general encoder is slower, and each async call pays for this
    return f'{{"type":3,"correlationId":{quoted},"payload":{{"elementId":{quoted},"statusCode":{status:d}}}}}'


def read_callback(payload: Payload) -> tuple[str, int]:
    """The element's id and its status. Null, from an official handler that returns nothing, reads as 200."""
    return field(payload, "elementId", str), check_status(field(payload, "statusCode", int, 200))


def check_status(status: object) -> int:
    if not isinstance(status, int) or not 100 <= status <= 999:
        raise WireError(f"a status is an integer such as 200, not {status!r:.80}")
    return status


# The frames that open a sync request and its response


def encode_request_start(correlation_id: str, head: RequestHead) -> bytes:
    return encode_frame(MessageType.SYNC_REQUEST_START, correlation_id, _to_json(head._asdict()).encode())


def read_request_start(payload: bytes) -> RequestHead:
    return _read_head(_parse_object(payload), "GET", "")


def encode_response_start(correlation_id: str, status: int, headers: Mapping[str, object]) -> bytes:
    text = _to_json({"statusCode": check_status(status), "headers": check_headers(headers)})
    return encode_frame(MessageType.SYNC_RESPONSE_START, correlation_id, text.encode())


def read_response_start(payload: bytes) -> tuple[int, HeaderMap]:
    start = _parse_object(payload)
    return check_status(field(start, "statusCode", int, 200)), _read_headers(start)
