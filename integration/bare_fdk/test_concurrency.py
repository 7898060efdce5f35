"""The handshake that asks for several calls at a time."""

import pytest

from integration.bare_fdk.driver import EXTENDED, response_on, until

LOADED = "sorted({'asyncio', 'concurrent.futures', 'fdk.server.concurrent_service'} & set(sys.modules))"


def handshake(server, concurrency):
    response = server.call(headers={"Fn-Slim-Concurrency": concurrency}, method="GET", target="/ready")
    server.client.close()
    return response.status, response.headers["Fn-Slim-Concurrency"]


@pytest.mark.parametrize("asked", ["1", "0", "", "-2", "many", "9" * 5000], ids=lambda asked: asked[:5])
def test_one_call_at_a_time_loads_nothing_for_more(start, asked):
    server = start(**EXTENDED)
    assert handshake(server, asked) == (200, None)
    assert server.call(LOADED).body == b"[]"


def test_without_the_agents_variable_nothing_is_agreed(start):
    assert handshake(start(), "2") == (404, None)


def test_without_tags_each_log_record_starts_with_its_own_calls_id(start, folder):
    server = start(FN_SLIM_EXTENSIONS="untagged")
    assert handshake(server, "2") == (200, "threads")
    do = "wait_for('go') or __import__('logging').info('first')"
    first = server.connect()
    first.sendall(f"POST /call HTTP/1.1\r\nHost: h\r\nFn-Call-Id: c0\r\nDo: {do}\r\n\r\n".encode())
    until(lambda: "waiting" in server.log)
    assert server.call("__import__('logging').info('second')").status == 200
    (folder / "go").touch()
    assert response_on(first).status == 200
    assert server.log == "waiting\nc1 - root - INFO - second\nc0 - root - INFO - first\n"
