"""Our FDK as a real process, driven by a client that shares no code with it."""

import http.client
import json
import os
import shutil
import signal
import socket
import stat
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import pytest

EXTENDED = {"FN_SLIM_EXTENSIONS": "1"}
GATEWAY = {"Fn-Intent": "httprequest", "Fn-Http-Method": "PUT", "Fn-Http-Request-Url": "http://h/t/a?x=1"}
CHUNKED_HEAD = b"POST /call HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n"
EVERY_BYTE = bytes(range(256))

# The header `Do` holds an expression, so that each test shows what its handler does.
SCRIPTED = """
import os, sys, time
import fdk

def fail(error): raise error
def wait_for(name):
    print("waiting", flush=True)
    while not os.path.exists(name): time.sleep(0.005)
def pieces(*steps):
    try:
        for step in steps: yield step() if callable(step) else step
    finally:
        print("generator closed")

@fdk.function
def run(request):
    return eval(request.headers.get("Do", "request.body"), {**globals(), "request": request})
"""
ECHO_STREAM = {
    "sync": "import fdk\n@fdk.function\ndef echo(request):\n    yield from request.stream()",
    **{
        loop: f"import fdk\n@fdk.function(loop='{loop}')\nasync def echo(request):\n"
        "    async for piece in request.stream(): yield piece"
        for loop in ("asyncio", "trio")
    },
}


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)


class Server:
    def __init__(self, folder, cleanup, source, env, arguments):
        self.folder = folder
        self.path = Path(env.get("FN_LISTENER", "").removeprefix("unix:"))
        self._cleanup = cleanup
        (folder / "func.py").write_text(source)
        with (folder / "log").open("wb") as log:
            command = [sys.executable, "-P", "-W", "error::DeprecationWarning", *arguments]
            self.process = subprocess.Popen(command, cwd=folder, env=env, stdout=log, stderr=log)
        cleanup.callback(self.process.wait)
        cleanup.callback(self.process.kill)
        self.client = http.client.HTTPConnection("localhost")
        self.client.connect = lambda: setattr(self.client, "sock", self.connect())

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def connect(self):
        until(lambda: self.path.exists() or self.process.poll() is not None)
        assert self.path.exists(), self.log
        sock = self._cleanup.enter_context(socket.socket(socket.AF_UNIX))
        sock.settimeout(30)
        sock.connect(str(self.path))
        return sock

    def send(self, do=None, body=b"", headers=(), method="POST", target="/call"):
        headers = {"Fn-Call-Id": "c1", **dict(headers)}
        if do:
            headers["Fn-Http-H-Do" if "Fn-Intent" in headers else "Do"] = do
        self.client.request(method, target, body, headers)

    def call(self, *arguments, **options):
        self.send(*arguments, **options)
        response = self.client.getresponse()
        response.body = response.read()
        return response

    def exit_status(self):
        return self.process.wait(30)

    def socket_files(self):
        return sorted(path.name for path in self.folder.glob("*sock*"))


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory(dir="/tmp") as name:  # pytest's own is too long for a socket
        yield Path(name)


@pytest.fixture
def start(folder):
    def start(source=SCRIPTED, arguments=("-m", "fdk", "func.py"), **variables):
        env = {"FN_LISTENER": f"unix:{folder}/lsnr.sock", "FN_FORMAT": "http-stream", **variables}
        return Server(folder, cleanup, source, {k: v for k, v in env.items() if v is not None}, arguments)

    with ExitStack() as cleanup:
        yield start


def response_on(sock):
    response = http.client.HTTPResponse(sock)
    response.begin()
    return response


def read_to_end(sock):
    with sock.makefile("rb") as file:
        return file.read()


# Starting


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"FN_LISTENER": None}, "FN_LISTENER is not set"),
        ({"FN_LISTENER": "lsnr.sock"}, "must start with unix:"),
        ({"FN_LISTENER": "unix:"}, "names no file"),
        ({"FN_LISTENER": "unix:" + "é" * 54}, "108 bytes"),
        ({"FN_LISTENER": "unix:absent/lsnr.sock"}, "needs a writable folder"),
        ({"FN_LISTENER": "unix:func.py"}, "a file with data in it"),
        ({"FN_FORMAT": "json"}, "set it to http-stream"),
        ({"arguments": ["-m", "fdk", "absent.py"]}, "absent.py does not exist"),
        ({"arguments": ["-m", "fdk", "func.py", "walk"]}, "no handler named 'walk'"),
    ],
)
def test_a_bad_start_is_one_line_and_a_failing_exit(start, options, message):
    server = start(**options)
    assert server.exit_status() == 1
    [line] = server.log.splitlines()
    assert message in line
    assert server.socket_files() == []


@pytest.mark.parametrize("module", ["fdk", "fdk.scripts.fdk_tcp_debug"])
def test_a_command_without_arguments_shows_its_usage(start, module):
    server = start(arguments=["-m", module])
    assert server.exit_status() == 2
    assert server.log.startswith("usage: fdk")


def test_the_socket_is_ready_before_the_function_is_imported(start, folder):
    server = start(SCRIPTED + "wait_for('go')", FN_FORMAT=None)
    server.send(body=b"early")
    assert server.path.stat().st_mode == stat.S_IFSOCK | 0o666
    assert "/" not in os.readlink(server.path)
    (folder / "go").touch()
    assert server.client.getresponse().read() == b"early"


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow shorter paths")
def test_the_longest_path_works(start, folder):
    server = start(FN_LISTENER="unix:" + f"{folder}/".ljust(107, "s"))
    assert server.call("os.getcwd()").body.decode() == str(folder)


@pytest.mark.parametrize("link_survives", [True, False])
def test_files_left_by_a_killed_process_do_not_block_the_next(start, link_survives):
    first = start(**EXTENDED)
    first.connect()
    first.process.kill()
    first.exit_status()
    if not link_survives:
        first.path.unlink()
    second = start(SCRIPTED + "print('loaded', flush=True)")
    until(lambda: second.log)
    assert second.call(body=b"again").body == b"again"
    assert "lsnr.sock.handshake" not in second.socket_files()


def test_a_copy_of_the_fdk_and_h11_is_all_that_a_function_needs(start, folder):
    for package in ("fdk", "h11"):
        shutil.copytree(find_spec(package).submodule_search_locations[0], folder / "lib" / package)
    (folder / "sibling.py").write_text("NAME = 'sibling'")
    server = start(arguments=["-S", "-m", "fdk", "func.py"], PYTHONPATH=str(folder / "lib"))
    assert server.call("__import__('sibling').NAME").body == b"sibling"


def test_a_sync_function_imports_nothing_that_it_does_not_use(start):
    server = start(**EXTENDED)
    loaded = (
        server.call("request.query['x'] and ' '.join(sys.modules)", headers=GATEWAY).body.decode().split()
    )
    assert {"asyncio", "trio", "logging", "json", "datetime", "fdk.context", "agent"} & set(loaded) == set()


def test_the_handshake_is_offered_only_when_asked_for(start):
    server = start()
    assert server.call(method="GET", target="/ready").status == 404
    assert "lsnr.sock.handshake" not in server.socket_files()


def test_the_handshake_confirms_the_load(start):
    server = start(**EXTENDED)
    server.connect().close()
    assert "lsnr.sock.handshake" in server.socket_files()
    assert server.call(method="GET", target="/ready").status == 200


@pytest.mark.parametrize(
    ("source", "summary", "has_traceback"),
    [("raise KeyError('secret')", "raised KeyError", True), ("", "func.py has no handler", False)],
)
def test_the_handshake_reports_a_failed_load(start, source, summary, has_traceback):
    server = start(source, **EXTENDED)
    server.connect().close()
    response = server.call(method="GET", target="/ready")
    assert response.status == 500
    assert summary in response.headers["Fn-Slim-Error"]
    assert "secret" not in f"{response.headers}{response.body}"
    assert (server.exit_status(), server.socket_files()) == (1, [])
    assert ("Traceback" in server.log) == has_traceback


# Calls


def test_one_connection_carries_sized_and_chunked_bodies(start):
    server = start()
    first = server.call(body=EVERY_BYTE)
    connection = server.client.sock
    assert (first.body, first.headers["Content-Length"]) == (EVERY_BYTE, "256")
    assert first.headers["Fn-Fdk-Version"].startswith("fdk-python/")
    assert server.call("'unread'", body=bytes(5_000_000)).body == b"unread"
    assert server.call(body=iter([EVERY_BYTE] * 1000)).body == EVERY_BYTE * 1000
    assert server.client.sock is connection


def test_gateway_headers_are_mapped_both_ways(start):
    do = "fdk.Response([request.method, request.headers['a']], 404, {'B': ['1', '2'], 'Fn-Call-Id': 'x'})"
    response = start().call(do, headers={**GATEWAY, "Fn-Http-H-A": "1"})
    assert (response.status, response.headers["Fn-Http-Status"]) == (200, "404")
    assert json.loads(response.body) == ["PUT", "1"]
    assert response.headers.get_all("Fn-Http-H-B") == ["1", "2"]
    assert (response.headers["Fn-Http-H-Fn-Call-Id"], response.headers["Fn-Call-Id"]) == ("x", None)
    assert response.headers["Content-Type"] == "application/json"


@pytest.mark.parametrize(
    ("do", "status", "summary"),
    [
        ("fail(ValueError('secret'))", 502, "the handler raised ValueError"),
        ("fail(TimeoutError())", 504, "the handler raised TimeoutError"),
        ("sys.exit(3)", 502, "the handler raised SystemExit"),
        ("pieces(lambda: 1 / 0)", 502, "the handler raised ZeroDivisionError"),
    ],
)
def test_a_failing_handler_is_logged_and_the_process_lives_on(start, do, status, summary):
    server = start()
    response = server.call(do, headers=GATEWAY)
    assert (response.status, response.headers["Fn-Slim-Error"]) == (status, summary)
    assert json.loads(response.body) == {"message": summary}
    assert "Traceback" in server.log
    assert server.call(body=b"next").body == b"next"


@pytest.mark.parametrize(
    ("sent", "statuses"),
    [
        (b"nonsense\r\n\r\n", [400]),
        (b"POST /other HTTP/1.1\r\nHost: h\r\n\r\n", [404]),
        (b"HEAD /call HTTP/1.1\r\nHost: h\r\n\r\nnonsense\r\n\r\n", [405, 400]),
        (b"POST /call HTTP/1.0\r\n\r\n", [200]),
        (b"POST /call HTTP/1.1\r\nHost: h\r\n\r\n" * 2, [200, 200]),
        (b"POST /call HTTP/1.1\r\nHost: h\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\nx", [100, 200]),
        (b"POST /call HTTP/1.1\r\nHost: h\r\nContent-Length: 9\r\n\r\nshort", [502]),
        (CHUNKED_HEAD + b"not a size\r\n", [502]),
    ],
)
def test_unusual_requests_get_their_answers(start, sent, statuses):
    server = start()
    sock = server.connect()
    sock.sendall(sent)
    sock.shutdown(socket.SHUT_WR)
    assert [int(part[:3]) for part in read_to_end(sock).split(b"HTTP/1.1 ")[1:]] == statuses
    assert server.call(body=b"next").body == b"next"


@pytest.mark.parametrize("style", ECHO_STREAM)
def test_an_idle_connection_has_no_timeout_and_costs_nothing(start, style):
    if not Path("/proc/self/stat").exists():
        pytest.skip("needs /proc")
    server = start("import socket; socket.setdefaulttimeout(1e-6)\n" + ECHO_STREAM[style])
    assert server.call(body=b"first").body == b"first"
    until(lambda: Path(f"/proc/{server.process.pid}/stat").read_text().split()[2] == "S")
    assert server.call(body=b"second").body == b"second"


# Streams


@pytest.mark.parametrize("style", ECHO_STREAM)
def test_a_response_streams_while_the_request_is_still_arriving(start, style):
    sock = start(ECHO_STREAM[style]).connect()
    sock.sendall(CHUNKED_HEAD + b"3\r\none\r\n")
    response = response_on(sock)
    assert response.read(3) == b"one"
    sock.sendall(b"3\r\ntwo\r\n0\r\n\r\n")
    assert response.read() == b"two"


def test_a_stream_with_a_declared_length_is_not_chunked(start):
    server = start()
    for _ in range(2):
        response = server.call(
            "fdk.Response(pieces('ab', 'c'), headers={'Content-Length': 3})", body=b"unread"
        )
        assert (response.body, response.chunked) == (b"abc", False)


@pytest.mark.parametrize(
    ("do", "logged"),
    [
        ("pieces('a', lambda: 1 / 0)", "ZeroDivisionError"),
        ("fdk.Response(pieces('a'), headers={'Content-Length': 2})", "shorter than its Content-Length"),
        (
            "fdk.Response(pieces('a', 'b', 'c'), headers={'Content-Length': 2})",
            "longer than its Content-Length",
        ),
    ],
)
def test_a_stream_that_goes_wrong_is_cut_short(start, do, logged):
    server = start()
    with pytest.raises(http.client.IncompleteRead):
        server.call(do)
    assert logged in server.log
    server.client.close()
    assert server.call(body=b"next").body == b"next"


def test_an_agent_that_leaves_ends_only_that_call(start):
    server = start()
    server.send("pieces(*[bytes(100_000)] * 10_000)")
    assert server.client.getresponse().read(1) == b"\0"
    server.client.close()
    assert server.call(body=b"next").body == b"next"
    assert server.log == "generator closed\n"


# Event loops


@pytest.mark.parametrize(
    ("library", "spawn"),
    [("asyncio", "asyncio.create_task(tick())"), ("trio", "trio.lowlevel.spawn_system_task(tick)")],
)
def test_other_tasks_run_during_slow_uploads_slow_downloads_and_between_calls(start, folder, library, spawn):
    server = start(f"""
import os, fdk, {library}
async def tick():
    while True:
        if os.path.exists("tick"): os.remove("tick")
        await {library}.sleep(0.005)
@fdk.function(loop="{library}")
async def handle(request):
    global task
    task = {spawn}
    return await request.read() * 5_000_000
""")

    def assert_ticks():
        (folder / "tick").touch()
        until(lambda: not (folder / "tick").exists())

    sock = server.connect()
    sock.sendall(CHUNKED_HEAD)
    assert_ticks()
    sock.sendall(b"1\r\nx\r\n0\r\n\r\n")
    response = response_on(sock)
    assert_ticks()
    assert len(response.read()) == 5_000_000
    assert_ticks()
    sock.close()
    assert_ticks()


def test_the_loop_that_the_import_saw_serves_every_call(start):
    server = start("""
import asyncio, sys, fdk
loop = asyncio.new_event_loop()
asyncio.set_event_loop(loop)
async def leave(): sys.exit()
@fdk.function
async def handle(request):
    if request.body == b"exit": await asyncio.create_task(leave())
    if request.body == b"cancel": raise asyncio.CancelledError
    return asyncio.get_running_loop() is loop
""")
    assert [server.call(body=body).status for body in (b"exit", b"cancel")] == [502, 502]
    assert [server.call().body for _ in range(2)] == [b"true", b"true"]


def test_a_request_kept_past_its_call_cannot_read_the_next_one(start):
    server = start(SCRIPTED + "kept = []")
    server.call("kept.append(request)", body=b"first")
    assert server.call("kept[0].body", body=b"second").status == 502
    assert "the call has ended" in server.log


# Output

NOISY = """
import sys, threading, fdk
print("loading", end="")
@fdk.function
def noisy(request):
    if not request.body: return
    import logging
    sys.stdout.reconfigure(encoding="utf-8")
    print("one\\ntwo", sys.stdout.fileno())
    thread = threading.Thread(target=sys.stderr.buffer.write, args=[b"thread\\n"])
    thread.start(), thread.join()
    logging.debug("hidden")
    logging.info("shown")
    print("unfinished", end="")
"""


def test_lines_carry_the_call_id_and_precede_the_reply(start):
    server = start(NOISY, **EXTENDED)
    server.call()
    assert server.log == "loading\n"
    server.call(body=b"speak")
    lines = ["one", "two 1", "thread", "root - INFO - shown", "unfinished"]
    assert server.log == "loading\n" + "".join(f"\x1ec1\x1e{line}\n" for line in lines)


def test_under_another_agent_only_log_records_carry_the_call_id(start):
    server = start(NOISY)
    server.call(body=b"speak")
    assert "c1 - root - INFO - shown\n" in server.log
    assert "unfinished" in server.log
    assert "\x1e" not in server.log


# Stopping


@pytest.mark.parametrize("style", ECHO_STREAM)
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_an_idle_process_and_removes_its_files(start, style, number):
    setup = "import atexit, threading as t; atexit.register(print, 'bye')\n"
    setup += "t.Thread(target=t.Event().wait).start()"
    server = start(f"{setup}\n{ECHO_STREAM[style]}", **EXTENDED)
    server.call()
    server.process.send_signal(number)
    assert (server.exit_status(), server.socket_files(), server.log) == (0, [], "bye\n")


def test_sigterm_lets_a_running_call_finish(start, folder):
    server = start()
    server.send("wait_for('go') or 'finished'")
    until(lambda: server.log)
    server.process.terminate()
    (folder / "go").touch()
    assert server.client.getresponse().read() == b"finished"
    assert (server.exit_status(), server.socket_files()) == (0, [])


def test_sigint_does_not_wait_for_a_running_call(start):
    server = start()
    server.send("wait_for('never')")
    until(lambda: server.log)
    server.process.send_signal(signal.SIGINT)
    assert (server.exit_status(), server.socket_files()) == (0, [])


def test_a_forked_worker_can_be_terminated(start):
    server = start("""
import multiprocessing, time, fdk
@fdk.function
def handle(request):
    worker = multiprocessing.get_context("fork").Process(target=time.sleep, args=[20])
    worker.start(), worker.terminate(), worker.join()
    return worker.exitcode
""")
    assert server.call().body == b"-15"
    assert server.path.exists()


# Official-style handlers

OFFICIAL = """
import asyncio, logging
from fdk import response
def handler(ctx, data):
    logging.debug("debugging")
    text = asyncio.run(asyncio.sleep(0, data.read().decode()))
    return response.Response(ctx, text, status_code=201, response_encoding="ascii")
"""


@pytest.mark.parametrize(
    "arguments",
    [
        ["-m", "fdk", "func.py"],
        ["-c", "from fdk.scripts.fdk import main; main()", "func.py", "handler"],
        ["-c", "import fdk; fdk.handle(fdk.customer_code.Function('func.py'))"],
        ["-c", "import fdk; fdk.start(fdk.customer_code.Function('func.py'), 'unix:lsnr.sock')"],
    ],
)
def test_an_official_handler_is_served_with_its_logging_and_log_frames(start, arguments):
    server = start(OFFICIAL, arguments, FN_LOGFRAME_NAME="frame", FN_LOGFRAME_HDR="fn-call-id")
    response = server.call(body=b"hi")
    assert (response.status, response.headers["Fn-Http-Status"], response.body) == (200, "201", b"hi")
    assert server.log == "\nframe=c1\n\n" * 2 + "c1 - root - DEBUG - debugging\n"


def test_an_official_handlers_level_is_kept_and_its_failure_is_one_line(start):
    server = start(OFFICIAL + "logging.getLogger().setLevel(logging.INFO)")
    assert server.call(body="é".encode()).status == 502
    [line] = server.log.splitlines()
    assert line.startswith("c1 - fn - ERROR - ")
    assert "UnicodeEncodeError" in line


def test_tcp_debug_serves_the_default_handler(start):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    arguments = ["-m", "fdk.scripts.fdk_tcp_debug", str(port), "func.py"]
    server = start(OFFICIAL + "print('loaded', flush=True)", arguments)
    until(lambda: server.log)
    assert server.log == "loaded\n"
    server.client = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    assert server.call(body=b"hi").body == b"hi"
    server.client.close()
