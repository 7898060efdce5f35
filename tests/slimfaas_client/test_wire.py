"""Properties of the codec: it keeps the layout, reads what it writes, and raises only WireError."""

import json
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from slimfaas_client import wire
from slimfaas_client.wire import MessageType, WireError
from tests.slimfaas_client import scripted_server as reference

quick = settings(
    derandomize=True, max_examples=60, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

text = st.text(max_size=8)
ids = st.text("0123456789abcdef-", min_size=1, max_size=36)
kinds = st.integers(0, 255)
statuses = st.integers(100, 999)
names = st.text("abcXYZ-_1", min_size=1, max_size=6)
values = st.text(st.characters(categories=["L", "N", "P"]), max_size=6)
header_maps = st.dictionaries(names, st.lists(values, min_size=1, max_size=2), max_size=3)
heads = st.builds(wire.RequestHead, text, text, text, header_maps)
bodies = st.none() | st.binary() | ids
visibilities = st.sampled_from(["Public", "Private"])

# One payload that every reader accepts, so that a damaged copy gets past a reader's first checks.
SETTINGS = wire.register_payload(
    wire.Registration("f", ("db",), (("e", "Public"),), paths=(("/", "Public"),))
)
SOUND = {
    **json.loads(reference.async_request("id", b"body"))["payload"],
    **SETTINGS,
    "eventName": "e",
    "bodyId": "b",
    "statusCode": 200,
    "extensions": ["drain"],
    "success": True,
    "error": None,
    "connectionId": "c",
    "type": 2,
    "correlationId": "id",
    "payload": {},
}
JUNK = [None, True, -1, 10**30, 1.5, "", "é\ud800\n", [], [None], [[]], {}, {"a": None}]
PAYLOAD_READERS = [
    wire.read_register,
    wire.read_register_response,
    wire.read_extensions,
    wire.read_async_request,
    wire.read_event,
    wire.read_body_id,
    wire.read_callback,
]
BYTE_READERS = [wire.decode_message, wire.read_request_start, wire.read_response_start]


def damaged(value):
    """Every copy of a JSON value with junk in one place."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            for replacement in [*JUNK, *damaged(value[key])]:
                copy = value.copy()
                copy[key] = replacement
                yield copy


def refuses(reader, data):
    with suppress(WireError):
        reader(data)
        return False
    return True


def payload_of(encoded, kind):
    message = wire.decode_message(encoded)
    assert message.type == kind
    return message.payload


@quick
@given(kinds, ids, st.binary(), st.binary())
def test_a_frame_has_the_reference_layout_and_reads_back(kind, id, payload, surplus):
    encoded = wire.encode_frame(kind, id, payload)
    assert encoded == reference.frame(kind, id, payload)
    assert wire.decode_frame(encoded + surplus) == (kind, id, payload)


@quick
@given(kinds, ids, st.binary(max_size=20))
def test_a_frame_cut_anywhere_is_refused(kind, id, payload):
    encoded = wire.encode_frame(kind, id, payload)
    assert all(refuses(wire.decode_frame, encoded[:size]) for size in range(len(encoded)))


@quick
@given(st.binary(min_size=37, max_size=37), st.integers(0, 40) | st.integers(0, 2**32 - 1), st.binary())
def test_any_bytes_are_a_frame_or_a_wire_error(opening, length, rest):
    data = opening + b"\0" + length.to_bytes(4) + rest
    assert refuses(wire.decode_frame, data) == (length > len(rest) or not opening[1:].isascii())


@pytest.mark.parametrize("id", ["x" * 37, "é"])
def test_an_id_that_does_not_fit_is_refused(id):
    with pytest.raises(WireError, match="36 ASCII"):
        wire.encode_frame(MessageType.SYNC_CANCEL, id)


@quick
@given(ids, heads, statuses, header_maps)
def test_the_opening_frames_read_back(id, head, status, headers):
    kind, _, payload = wire.decode_frame(wire.encode_request_start(id, head))
    assert (kind, wire.read_request_start(payload)) == (0x10, head)
    kind, _, payload = wire.decode_frame(wire.encode_response_start(id, status, headers))
    assert (kind, wire.read_response_start(payload)) == (0x20, (status, headers))


@quick
@given(text, heads, bodies, st.integers(1, 99), st.booleans())
def test_async_requests_and_events_read_back(id, head, body, number, last):
    inline, body_id = (None, body) if isinstance(body, str) else (body or None, None)
    request = payload_of(wire.encode_async_request(id, head, body, try_number=number, is_last_try=last), 2)
    assert wire.read_async_request(request) == (id, head, inline, last, number)
    event = payload_of(wire.encode_event("id", id, head, body), 4)
    assert wire.read_event(event) == (id, head, inline)
    assert wire.read_body_id(request) == wire.read_body_id(event) == body_id


def test_an_async_request_and_an_event_are_the_references():
    head = wire.RequestHead(**reference.HEAD)
    request = wire.encode_async_request("id", head, b"\xff\xfe", try_number=1, is_last_try=False)
    assert json.loads(request) == json.loads(reference.async_request("id", b"\xff\xfe"))
    assert json.loads(wire.encode_event("e" * 32, "news", head, None)) == json.loads(reference.event("news"))
    assert wire.peek_message(request[:60]) == (2, "id", {})


@quick
@given(st.text(), statuses)
def test_a_callback_reads_back(id, status):
    assert wire.read_callback(payload_of(wire.encode_callback(id, status), 3)) == (id, status)


@quick
@given(
    st.builds(
        wire.Registration,
        text,
        st.lists(text, max_size=2).map(tuple),
        st.lists(st.tuples(text, st.none() | visibilities), max_size=2).map(tuple),
        visibilities,
        st.lists(st.tuples(text, visibilities), max_size=2).map(tuple),
        *(text, st.booleans(), st.integers(), st.integers(), text),
    )
)
def test_a_registration_reads_back(registration):
    payload = payload_of(wire.encode_register("id", wire.register_payload(registration), ["new", "drain"]), 0)
    assert (wire.read_register(payload), wire.read_extensions(payload)) == (registration, ("drain",))


@pytest.mark.parametrize("response", [("c", None, ()), ("c", None, wire.EXTENSIONS), ("", "taken", ())])
def test_a_register_response_reads_back(response):
    encoded = wire.encode_register_response("id", wire.RegisterResponse(*response))
    assert wire.read_register_response(payload_of(encoded, 1)) == response


def test_what_is_left_out_has_slimfaass_defaults():
    assert wire.decode_message("{}") == (0, "", {})
    assert wire.read_register({"functionName": "f"}) == wire.Registration("f")
    assert wire.read_callback({"elementId": "id", "statusCode": None}) == ("id", 200)
    assert wire.read_response_start(b"{}") == (200, {})


@pytest.mark.parametrize("reader", PAYLOAD_READERS + BYTE_READERS)
def test_junk_in_any_field_is_read_or_a_wire_error(reader):
    prepare = (lambda payload: json.dumps(payload).encode()) if reader in BYTE_READERS else dict
    assert not refuses(reader, prepare(SOUND))
    assert {refuses(reader, prepare(payload)) for payload in damaged(SOUND)} == {True, False}


@quick
@given(st.binary().filter(lambda data: b"}" not in data) | st.sampled_from([b"[" * 100_000, b"9" * 5000]))
def test_what_is_not_a_json_object_is_a_wire_error(data):
    assert all(refuses(reader, data) for reader in BYTE_READERS)


@quick
@given(header_maps.filter(lambda headers: len({name.lower() for name in headers}) == len(headers)))
def test_headers_survive_as_pairs(headers):
    assert wire.headers_to_map(wire.headers_to_pairs(headers)) == headers


def test_pairs_gather_under_their_first_spelling_whatever_their_bytes():
    assert wire.headers_to_map([(b"Via", b"\xe9"), (b"VIA", "é".encode())]) == {"Via": ["é", "é"]}


@pytest.mark.parametrize("headers", [{"A": ["x\ny"]}, {"A": "\0"}, {"A": "\ud800"}, {"A:": "x"}, {"": "x"}])
def test_headers_that_could_break_an_http_message_are_refused(headers):
    assert refuses(wire.headers_to_pairs, headers)
