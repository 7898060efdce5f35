"""Each limit at its default, offered far more than it allows, by an agent that could not hold that much."""

import resource
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from integration.harness import (
    SLIMFN,
    Agent,
    Program,
    RawConnection,
    require_command,
    wait_until,
    write_function,
)

MIB = 1 << 20
CAP = 320 * MIB  # of which the threads' stacks take a good part


def capped():
    return require_command("prlimit"), f"--data={CAP}"


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    folder = write_function(tmp_path_factory.mktemp("functions") / "f", max_replicas=1, timeout=100)
    with Agent(folder, launcher=capped(), workers=True) as agent:
        yield agent


@pytest.fixture(autouse=True)
def _it_serves_on(agent):
    yield
    assert agent.call("f").status_code == 200
    assert not agent.lines("MemoryError")


@pytest.fixture
def connect(agent):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 5000), hard))
    with ExitStack() as connections:
        yield lambda port=agent.port: connections.enter_context(RawConnection(port))
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def pour(connection, piece, read=RawConnection.read_response):
    """Send `piece` again and again, up to a gigabyte, until there is an answer."""

    def send():
        with suppress(ConnectionError):
            for _ in range(1024 * MIB // len(piece)):
                if answer.done():
                    return
                connection.socket.sendall(piece)

    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(read, connection)
        send()
        return answer.result()


def assert_refused(answer, status, name):
    assert answer[0] == status
    assert name in answer[1].decode(errors="replace")


@pytest.mark.parametrize("route", ["function/f", "async-function/f", "publish-event/e"])
def test_a_declared_body_is_refused_unsent(connect, route):
    connection = connect()
    connection.send(f"POST /{route} HTTP/1.1", "Host: x", f"Content-Length: {512 * MIB + 1}")
    assert_refused(connection.read_response(), 413, "--max-body")


def test_an_endless_body(connect):
    connection = connect()
    connection.send("POST /function/f?act=digest HTTP/1.1", "Host: x", "Transfer-Encoding: chunked")
    assert_refused(pour(connection, b"100000\r\n" + bytes(MIB) + b"\r\n"), 413, "--max-body")


@pytest.mark.parametrize(("start", "piece"), [(b"GET /", b"x"), (b"GET / HTTP/1.1\r\n", b"A: b\r\n")])
def test_an_endless_head(connect, start, piece):
    connection = connect()
    connection.socket.sendall(start)
    assert_refused(pour(connection, piece * 10_000), 431, "--max-head")


@pytest.mark.parametrize("fragment", [1024 * MIB, 60_000])
def test_an_endless_websocket_message(agent, connect, fragment):
    connection = connect(agent.ws_port)
    key = "Sec-WebSocket-Key: " + "A" * 22 + "=="
    upgrade = "Connection: Upgrade", "Upgrade: websocket", "Sec-WebSocket-Version: 13", key
    connection.send("GET /ws HTTP/1.1", "Host: localhost", *upgrade)
    assert connection.read_head().status == 101
    mask = bytes(4)
    if fragment > MIB:
        connection.socket.sendall(b"\x82\xff" + fragment.to_bytes(8) + mask)
        piece = bytes(MIB)
    else:
        connection.socket.sendall(b"\x02\x80" + mask)
        piece = b"\x00\xfe" + fragment.to_bytes(2) + mask + bytes(fragment)
    assert_refused(pour(connection, piece, RawConnection.read_frame), 0x88, "--max-message")


def test_an_endless_log_line(agent):
    assert agent.call(f"f?act=flood&count={CAP // 100_000 + 1}", content="x" * 100_000).status_code == 200
    assert len(agent.wait_for_line("--max-log-line")) < 66_000


@pytest.mark.parametrize("path", ["/debug/promql/eval", "/v2/apps"])
def test_an_endless_document(agent, connect, path):
    connection = connect()
    head = "Host: localhost", f"Authorization: Bearer {agent.token}", "Transfer-Encoding: chunked"
    connection.send(f"POST {path} HTTP/1.1", *head)
    assert_refused(pour(connection, b"100000\r\n" + b" " * MIB + b"\r\n"), 413, "larger than")


def test_a_query_that_would_crash_its_parser(agent):
    response = agent.http.post("/debug/promql/eval", json={"query": "(" * 10_000 + "1" + ")" * 10_000})
    assert_refused((response.status_code, response.content), 400, "4096")


def test_a_huge_configuration_file(tmp_path):
    with (write_function(tmp_path / "f") / "func.yaml").open("wb") as file:
        file.truncate(1024 * MIB)
    with Program(*capped(), SLIMFN, "serve", tmp_path / "f", "--data-dir", tmp_path / "data") as program:
        program.wait_for_line("--max-config-file")


def test_waiting_calls(agent, connect, gate):
    held = agent.hold("f", gate)
    waiting = [connect() for _ in range(1024)]
    for connection in waiting:
        connection.send(
            "POST /function/f?act=digest HTTP/1.1", "Host: x", "Content-Length: 60000", body=bytes(60_000)
        )
    wait_until(lambda: agent.metrics()['slimfn_calls_waiting{function="f"}'] == 1024, "all to wait")
    response = agent.call("f")
    assert_refused((response.status_code, response.content), 503, "--max-waiting")
    gate.touch()
    assert {held.result().status_code, *(connection.read_response()[0] for connection in waiting)} == {200}


def test_open_connections(connect):
    def answer():
        connection = connect()
        connection.send("GET /health HTTP/1.1", "Host: x")
        return connection.read_response()

    assert_refused(next(each for _ in range(4097) if (each := answer())[0] != 200), 503, "--max-connections")


def test_the_queues_size(serve, tmp_path):
    agent = serve(write_function(tmp_path / "f"), "--max-queue", 32 * MIB, launcher=capped())
    with RawConnection(agent.port) as connection:
        connection.send("POST /async-function/f HTTP/1.1", "Host: x", "Transfer-Encoding: chunked")
        assert_refused(pour(connection, b"100000\r\n" + bytes(MIB) + b"\r\n"), 429, "--max-queue")
    agent.wait_for_call(agent.enqueue("f"))
