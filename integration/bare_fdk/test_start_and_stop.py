"""How the FDK's process starts and stops."""

import os
import shutil
import signal
import stat
import sys
from importlib.util import find_spec

import pytest

from integration.bare_fdk.driver import ECHO_STREAM, EXTENDED, GATEWAY, SCRIPTED, until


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
    unused = {"asyncio", "trio", "logging", "json", "datetime", "fdk.context", "fdk.web", "agent"}
    assert unused & set(loaded) == set()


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
    assert "secret" not in str(response.headers)
    assert b"secret" not in response.body or response.headers["Fn-Slim-Traceback"]
    assert (server.exit_status(), server.socket_files()) == (1, [])
    assert ("Traceback" in server.log) == has_traceback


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
