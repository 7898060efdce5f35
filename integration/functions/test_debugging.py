"""`slimfn serve --debug`: tracebacks, pdb and debugpy."""

import os
import pty
import sys
from contextlib import closing

import pytest

from integration.harness import free_port, run_slimfn, wait_until, write_function
from integration.harness.dap import Editor

STOPS = """\
import time, fdk
@fdk.function
def stops(request):
    word = request.query.get("word", "tea")
    if word != "plain":
        breakpoint()
    while word == "hang":
        time.sleep(0.01)
    if word == "raise":
        raise ValueError("order 17 is unknown")
    return word
"""
STOPS_OR_WAITS = """\
import os, time, fdk
@fdk.function
def many(request):
    if not request.text:
        breakpoint()
    print("waiting for", request.text)
    while not os.path.exists(request.text or "/"):
        time.sleep(0.01)
    return "done"
"""
RAISES = "import fdk\n@fdk.function\ndef f(request): raise ValueError('order 17 is unknown')"
# Runs the rest of its arguments with a terminal or a named pipe as stdin.
WITH_STDIN = (
    "import os, sys; os.dup2(os.open(sys.argv[1], os.O_RDWR), 0); os.execv(sys.argv[2], sys.argv[2:])"
)


@pytest.fixture(params=["pty", "pipe"])
def debugging(request, serve, tmp_path, clock):
    """An agent of `stops`, and a function that types a line once it has shown so many prompts."""
    if request.param == "pty":
        keyboard, other_end = pty.openpty()
        path = os.ttyname(other_end)
        os.close(other_end)
    else:
        os.mkfifo(path := tmp_path / "stdin")
        keyboard = os.open(path, os.O_RDWR)
    folder = write_function(tmp_path / "stops", STOPS, timeout=1)
    agent = serve(folder, "--debug", env=clock.env, launcher=[sys.executable, "-Ic", WITH_STDIN, path])

    def type_line(line):
        before = len(agent.lines(f"(Pdb) {line}"))
        wait_until(lambda: agent.output.endswith("(Pdb) "), "a prompt")
        os.write(keyboard, f"{line}\n".encode())
        agent.wait_for_lines(before + 1, f"(Pdb) {line}")

    with clock.held():
        yield agent, type_line
    os.close(keyboard)


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--debug", "--host", "0.0.0.0"], "--debug would show"), (["--debugpy", "f"], "needs --debug")],
)
def test_it_is_refused(tmp_path, options, message):
    result = run_slimfn("serve", "--port", 0, "--data-dir", tmp_path, *options)
    assert result.returncode
    assert message in result.stderr


@pytest.mark.parametrize("code", [RAISES, "raise ValueError('order 17 is unknown')"], ids=["call", "load"])
def test_only_a_direct_caller_gets_the_traceback(serve, tmp_path, code):
    folder = write_function(tmp_path / "f", code)
    agent = serve(folder, "--debug")
    response = agent.call("f")
    assert (response.status_code, "Fn-Call-Id" in response.headers) == (502, True)
    assert response.json()["traceback"].endswith("ValueError: order 17 is unknown\n")
    for headers in ({"Via": "1.1 proxy"}, {"Origin": "http://a.test"}, {"Host": "a.test"}):
        assert list(agent.call("f", headers=headers).json()) == ["message"]
    assert "order 17" not in serve(folder).call("f").text


def test_without_debug_the_call_goes_on(serve, tmp_path, runtime):
    agent = serve(write_function(tmp_path / "stops", STOPS), *runtime, *(["--debug"] if runtime else []))
    assert agent.call("stops").text == "tea"
    assert "slimfn serve --debug" in agent.wait_for_line("warning", "breakpoint() in func.py, line 6")


def test_without_input_the_call_goes_on(serve, tmp_path):
    agent = serve(write_function(tmp_path / "stops", STOPS), "--debug")
    assert [agent.call("stops").text for _ in range(2)] == ["tea", "tea"]
    agent.wait_for_line("warning", "no input")


def test_one_prompt_at_a_time_and_none_times_out(debugging, clock):
    agent, type_line = debugging
    first = agent.start_call("stops?word=first")
    type_line("next")
    second = agent.start_call("stops?word=second")
    wait_until(lambda: clock.advance(0.05) or agent.lines("waits for the prompt"), "the second call to stop")
    clock.advance(1.2)
    type_line("next")
    type_line("p word.upper()")
    agent.wait_for_line("'FIRST'")
    type_line("next")
    type_line("next")  # out of the handler
    assert first.result().text == "first"
    type_line("p word.upper()")
    agent.wait_for_line("'SECOND'")
    type_line("continue")
    assert second.result().text == "second"


def test_a_stop_suspends_the_timeout_of_every_call_of_its_replica(debugging, clock, tmp_path, gate):
    agent, type_line = debugging
    folder = write_function(tmp_path / "many", STOPS_OR_WAITS, timeout=1, concurrency=3, max_replicas=1)
    agent.cli("deploy", folder, "--no-check")
    other = agent.start_call("many", content=str(gate))
    agent.wait_for_line("waiting for", str(gate))
    stopped = agent.start_call("many")
    type_line("next")
    assert agent.call("many", content="/").text == "done"
    clock.advance(1.2)
    gate.touch()
    assert other.result().text == "done"
    type_line("continue")
    assert stopped.result().text == "done"


def test_a_handler_that_hangs_after_a_stop_times_out(debugging, clock):
    agent, type_line = debugging
    call = agent.start_call("stops?word=hang")
    type_line("continue")
    clock.release()
    assert call.result().status_code == 504


ASYNC = """\
import asyncio, fdk
breakpoint()
@fdk.function
async def stops(request):
    breakpoint()
    await asyncio.to_thread(breakpoint_in_thread) if request.query else None
    return "tea"
def breakpoint_in_thread():
    breakpoint()
"""


@pytest.mark.parametrize("debugging", ["pty"], indirect=True)
def test_an_import_a_coroutine_and_a_thread_can_stop(debugging, tmp_path):
    agent, type_line = debugging
    (tmp_path / "stops" / "func.py").write_text(ASYNC)
    call = agent.start_call("stops?thread=1")
    for line in ("continue", "next", "continue", "continue"):  # the step waits for the thread's stop
        type_line(line)
    assert call.result().text == "tea"

    call = agent.start_call("stops")  # stepping out of it gives the terminal up
    type_line("next")
    type_line("next")
    assert call.result().text == "tea"
    call = agent.start_call("stops")
    type_line("quit")
    assert call.result().status_code == 502


def test_an_editor_attaches_and_holds_the_timeout(serve, tmp_path, clock):
    folder, port = write_function(tmp_path / "stops", STOPS, timeout=1), free_port()
    agent = serve(folder, "--debug", "--debugpy", f"stops:{port}", env=clock.env)
    agent.wait_for_line(f"waits for an editor on 127.0.0.1:{port}")
    with closing(Editor(port)) as editor, clock.held():
        editor.ask("initialize", adapterID="test")
        editor.send("attach", justMyCode=True)
        editor.wait_for("event", "initialized")
        editor.ask("setBreakpoints", source={"path": str(folder / "func.py")}, breakpoints=[{"line": 11}])
        editor.ask("configurationDone")

        for word, line, status in (("plain", 11, 200), ("hang", 7, 504)):
            call = agent.start_call(f"stops?word={word}")
            thread = editor.wait_for("event", "stopped")["body"]["threadId"]
            clock.advance(1.2)
            frame = editor.ask("stackTrace", threadId=thread)["stackFrames"][0]
            assert frame["line"] == line
            assert editor.ask("evaluate", expression="word", frameId=frame["id"])["result"] == repr(word)
            editor.ask("continue", threadId=thread)
            if status == 504:
                clock.release()
            assert call.result().status_code == status
    assert not agent.lines("warning")


def test_a_name_for_debugpy_that_no_function_has_is_warned_of(serve):
    serve("--debug", "--debugpy", "absent").wait_for_line("--debugpy names 'absent'")
