"""What the FDK's process prints, for decorated and official-style handlers."""

import http.client
import socket

import pytest

from integration.bare_fdk.driver import (
    EXTENDED,
    until,
)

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
