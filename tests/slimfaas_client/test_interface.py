"""The official package's names, as code written for it uses them."""

import dataclasses
import inspect
import ssl
import subprocess
import sys

import pytest

import slimfaas_client
from slimfaas_client import (
    AsyncRequest,
    BinaryFrame,
    FunctionVisibility,
    PublishEvent,
    SlimFaasClient,
    SlimFaasClientConfig,
    SubscribeEventConfig,
    SyncBodyStream,
    SyncRequest,
    SyncResponse,
    SyncResponseWriter,
)
from tests.slimfaas_client.rig import on_both_loops
from tests.slimfaas_client.scripted_server import frame

URL = "ws://127.0.0.1:5003/ws"
OFFICIAL_PARAMETERS = {
    "AsyncCallback": "element_id status_code",
    "AsyncRequest": "element_id method path query headers body is_last_try try_number",
    "BinaryFrame": "",
    "PathVisibilityConfig": "path visibility",
    "PublishEvent": "event_name method path query headers body",
    "SlimFaasClient": "url config",
    "SlimFaasClientConfig": "function_name depends_on subscribe_events default_visibility"
    " paths_start_with_visibility configuration replicas_start_as_soon_as_one_function_retrieve_a_request"
    " number_parallel_request number_parallel_request_per_pod default_trust",
    "SubscribeEventConfig": "name visibility",
    "SyncBodyStream": "queue",
    "SyncRequest": "correlation_id method path query headers body response",
    "SyncResponse": "status_code headers",
    "SyncResponseWriter": "correlation_id send_start send_chunk send_end",
}


def modules_after(code):
    code += "; import sys; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_the_official_names_take_the_same_positional_parameters():
    assert {*OFFICIAL_PARAMETERS, "FunctionTrust", "FunctionVisibility"} < set(slimfaas_client.__all__)
    for name, expected in OFFICIAL_PARAMETERS.items():
        parameters = inspect.signature(getattr(slimfaas_client, name)).parameters.values()
        assert [p.name for p in parameters if p.kind is not p.KEYWORD_ONLY] == expected.split()


def test_every_exported_name_exists_and_no_other():
    assert [
        getattr(slimfaas_client, name).__name__ for name in slimfaas_client.__all__
    ] == slimfaas_client.__all__
    assert not hasattr(slimfaas_client, "Session")


def test_names_that_the_official_package_does_not_export_are_at_its_paths():
    from slimfaas_client._client import SlimFaasRegistrationError
    from slimfaas_client._models import MessageType

    assert SlimFaasRegistrationError is slimfaas_client.SlimFaasRegistrationError
    assert (MessageType.ASYNC_CALLBACK, MessageType.SYNC_CANCEL) == (3, 0x30)


def test_the_wire_module_loads_nothing_else():
    loaded = modules_after("import slimfaas_client.wire")
    assert {name for name in loaded if "slimfaas" in name} == {"slimfaas_client", "slimfaas_client.wire"}
    assert not loaded & {"anyio", "asyncio", "wsproto"}


def test_the_client_needs_neither_websockets_nor_trio_nor_its_siblings():
    assert not modules_after("from slimfaas_client import *") & {"agent", "fdk", "trio", "websockets"}


@pytest.mark.parametrize("method", ["on_async_request", "on_publish_event", "on_sync_request"])
def test_setting_a_handler_returns_it(method):
    register = getattr(SlimFaasClient(URL, SlimFaasClientConfig("f")), method)
    assert register(print) is print
    with pytest.raises(TypeError, match="uncalled"):
        register(None)


def test_plain_strings_stand_for_the_enums():
    spelled = SlimFaasClientConfig("f", subscribe_events=["news"], default_visibility="private")
    typed = dataclasses.replace(
        spelled,
        subscribe_events=[SubscribeEventConfig("news")],
        default_visibility=FunctionVisibility.PRIVATE,
    )
    assert spelled.to_register_payload() == typed.to_register_payload()


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"default_visibility": "Secret"}, "use 'Public' or 'Private'"),
        ({"default_trust": None}, "use 'Trusted' or 'Untrusted'"),
        ({"depends_on": "db"}, r"write \['db'\]"),
        ({"configuration": {"a": 1}}, "'configuration' must be a string"),
    ],
)
def test_a_wrong_configuration_is_refused_at_once(settings, complaint):
    with pytest.raises(ValueError, match=complaint):
        SlimFaasClient(URL, SlimFaasClientConfig("f", **settings))


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"url": "http://127.0.0.1/ws"}, "ws:// or wss://"),
        ({"ssl_context": ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)}, "use wss://"),
        ({"token": "t", "headers": {"authorization": "x"}}, "not both"),
        ({"token": "a\nb"}, "line break"),
        ({"drain_timeout": -1}, "drain_timeout must be 0 or more"),
        ({"max_handlers": 0}, "max_handlers must be more than 0"),
    ],
)
def test_a_wrong_option_is_refused_at_once(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        SlimFaasClient(**{"url": URL, "config": SlimFaasClientConfig("f")} | options)


def test_from_payload_fills_in_defaults():
    given = {"elementId": "one", "eventName": "news", "method": "GET", "path": ""}
    assert AsyncRequest.from_payload(given) == AsyncRequest("one", "GET", "", "", {}, None, False, 1)
    assert PublishEvent.from_payload(given) == PublishEvent("news", "GET", "", "", {}, None)


def test_binary_frame():
    encoded = BinaryFrame.encode(0x22, "id", b"abc", BinaryFrame.FLAG_END_OF_STREAM)
    assert encoded == frame(0x22, "id", b"abc")
    assert BinaryFrame.decode_header(encoded) == (0x22, "id", 1, 3)
    assert BinaryFrame.decode_header(BinaryFrame.encode(0x22, "x" * 40)) == (0x22, "x" * 36, 0, 0)
    with pytest.raises(ValueError, match="42 bytes"):
        BinaryFrame.decode_header(encoded[: BinaryFrame.HEADER_SIZE - 1])


@on_both_loops
async def test_a_sync_request_can_be_built_without_a_body():
    assert await SyncRequest("id", "GET", "", "", {}).body.readall() == b""


@on_both_loops
async def test_read_waits_for_as_many_bytes_as_it_is_asked_for():
    class Queue(list):
        async def get(self):
            return self.pop(0)

    body = SyncBodyStream(Queue([b"ab", b"cd", b"ef", b"g", None]))
    assert [await body.read(0), await body.read(3)] == [b"", b"abc"]
    assert [await anext(body), await anext(body)] == [b"d", b"ef"]
    assert [await body.read(5), await body.read(5), await body.readall()] == [b"g", b"", b""]


@on_both_loops
async def test_a_writer_starts_by_itself_and_ends_once():
    sent = []

    async def send(*arguments):
        sent.append(arguments)

    writer = SyncResponseWriter("id", send, send, send)
    await writer.write(b"")
    await writer.write(b"data")
    with pytest.raises(RuntimeError, match="already started"):
        await writer.start()
    with pytest.raises(TypeError, match="encode it"):
        await writer.write("text")
    await writer.complete()
    await writer.complete()
    with pytest.raises(RuntimeError, match="already completed"):
        await writer.write(b"more")
    assert sent == [("id", SyncResponse(200, {})), ("id", b"data"), ("id",)]
