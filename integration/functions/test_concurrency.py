"""`concurrency` on our FDK: one replica, several calls."""

import os
import signal
import sys

import pytest

from integration.harness import Agent, is_running, unique, wait_until, write_function
from integration.harness.release import released
from integration.harness.workers import bridge, wait_until_bridged

# Each kind prints its body, waits for the file that the body names, and answers with its process's id.
COMMON = """
import asyncio, logging, os, time, fdk

def block(path):
    print("holding", end=" ")
    time.sleep(0.01)
    print(path)
    while not os.path.exists(path): time.sleep(0.01)
    logging.info("released %s", path)
    return str(os.getpid())

async def wait(path, sleep=asyncio.sleep):
    print("holding", end=" ")
    await sleep(0.01)
    print(path)
    try:
        while not os.path.exists(path): await sleep(0.01)
    finally:
        logging.info("released %s", path)
    return str(os.getpid())
"""
FASTAPI = "from fastapi import Body, FastAPI\napp = FastAPI()\nmain = fdk.asgi(app)\n@app.post('/')\n"
CANCELLABLE = {
    "asyncio": "@fdk.function\nasync def f(request): return await wait(request.text)",
    "trio": "import trio\n@fdk.function(loop='trio')\nasync def f(r): return await wait(r.text, trio.sleep)",
    "asgi": FASTAPI + "async def f(path: bytes = Body()): return int(await wait(path.decode()))",
    "official-async": "async def handler(ctx, data): return await wait(data.getvalue().decode())",
}
UNCANCELLABLE = {
    "plain": "@fdk.function\ndef f(request): return block(request.text)",
    "wrapped": "@fdk.function\ndef f(request): return wait(request.text)",
    "official": "def handler(ctx, data): return block(data.getvalue().decode())",
    "wsgi": """
def app(environ, start):
    assert environ["wsgi.multithread"]
    start("200 OK", [])
    return [block(environ["wsgi.input"].read().decode()).encode()]
main = fdk.wsgi(app)
""",
    "to-thread": "@fdk.function\nasync def f(request): return await asyncio.to_thread(block, request.text)",
    "asgi-thread": FASTAPI + "def f(path: bytes = Body()): return int(block(path.decode()))",
    "stubborn": """
@fdk.function
async def f(request):
    try:
        return await wait(request.text)
    except asyncio.CancelledError:
        await asyncio.sleep(1000)
""",
}
KINDS = CANCELLABLE | UNCANCELLABLE
TRACING = """
import threading
from concurrent.futures import ThreadPoolExecutor

pool = ThreadPoolExecutor(1)

@fdk.function
def f(request):
    if request.path == "/seen":
        return request.headers["traceparent"]
    block(request.text)
    seen = []
    def ask():
        seen.append(fdk.agent.call("tracing", "/seen").text)
        print("asked for", request.text)
    (thread := threading.Thread(target=ask)).start()
    thread.join()
    pool.submit(ask).result()
    return seen
"""
TIMEOUT = 1000


@pytest.fixture(scope="module")
def agent(tmp_path_factory, module_clock):
    folder = tmp_path_factory.mktemp("functions")
    # /function has no timeout to speak of, and /invoke a short one.
    patient = {"SlimFaas/Configuration": {"DefaultSync": {"HttpTimeout": TIMEOUT}}}
    for name, code in KINDS.items():
        keys = {"concurrency": 12, "max_replicas": 1, "timeout": 1, "annotations": patient}
        write_function(folder / name, COMMON + code, **keys)
    write_function(folder / "tracing", COMMON + TRACING, concurrency=4, max_replicas=1)
    write_function(folder / "probe", concurrency=12, max_replicas=1)
    with Agent(folder, env=module_clock.env) as agent:
        yield agent


@pytest.fixture
def hold(agent, tmp_path):
    """Starts a call, and gives it with the file that releases it."""
    gates = []

    def hold(path, via=agent, log=None, **options):
        gates.append(gate := tmp_path / unique("gate"))
        call = via.start("POST", path, content=str(gate), **options)
        (log or via).wait_for_line(f"holding {gate}")
        return call, gate

    yield hold
    for gate in gates:
        gate.touch()


def finish(call, gate):
    gate.touch()
    assert call.result().status_code == 200, call.result().text
    return call.result()


def running_calls(agent, name):
    return [replica["running_calls"] for replica in agent.api("GET", f"functions/{name}")["replicas"]]


def pid_of(agent, name):
    return int(agent.call(name, content="/").text)


@pytest.mark.parametrize("kind", KINDS)
def test_calls_run_side_by_side_and_each_line_has_its_own_id(agent, tmp_path, kind):
    gates = [tmp_path / f"{number}.gate" for number in range(12)]
    calls = [agent.start_call(kind, content=str(gate)) for gate in gates]
    agent.wait_for_lines(12, f"holding {tmp_path}")
    responses = list(map(finish, calls, gates))
    assert len({response.text for response in responses}) == 1
    for response, gate in zip(responses, gates, strict=True):
        agent.wait_for_line(f"{response.headers['Fn-Call-Id']}] holding {gate}")
        agent.wait_for_line(f"{response.headers['Fn-Call-Id']}] root - INFO - released {gate}")


def test_a_call_beyond_the_concurrency_waits(agent, hold, tmp_path):
    held = [hold("/function/asyncio") for _ in range(12)]
    late = agent.start_call("asyncio", content=str(tmp_path / "late"))
    wait_until(lambda: agent.api("GET", "functions/asyncio")["waiting_calls"] == 1, "a call to wait")
    finish(*held[0])
    assert finish(late, tmp_path / "late").text == finish(*held[1]).text


@pytest.mark.parametrize("kind", CANCELLABLE)
def test_a_call_that_times_out_is_cancelled_alone(agent, hold, module_clock, kind):
    other = hold(f"/function/{kind}")
    with module_clock.held():
        late, gate = hold(agent.invoke_path(kind))
        module_clock.advance(1)
        assert late.result().status_code == 504
    agent.wait_for_line(late.result().headers["Fn-Call-Id"], f"released {gate}")
    assert pid_of(agent, kind) == int(finish(*other).text)


@pytest.mark.parametrize("kind", UNCANCELLABLE)
def test_a_call_that_cannot_be_cancelled_ends_its_replica_after_the_others(agent, hold, module_clock, kind):
    other = hold(f"/function/{kind}")
    with module_clock.held():
        late, _ = hold(agent.invoke_path(kind))
    assert late.result().status_code == 504
    wait_until(lambda: agent.replicas(kind) == 0, "the replica to take no more calls")
    following = agent.start_call(kind, content="/")
    pid = int(finish(*other).text)
    assert int(following.result().text) != pid
    assert not is_running(pid)


def test_a_caller_who_leaves_a_stream_costs_no_other_call(agent, gate):
    held = agent.hold("probe", gate)
    with agent.http.stream("POST", "/function/probe?act=zeros&mb=100000") as response:
        next(response.iter_raw())
    wait_until(lambda: running_calls(agent, "probe") == [1], "the stream to end")
    pid = agent.call("probe").json()["pid"]
    assert finish(held, gate).json()["pid"] == pid


def test_a_slow_upload_does_not_hold_up_an_official_handlers_other_calls(serve, tmp_path, gate):
    def upload():
        yield b"/"
        wait_until(gate.exists, "the gate")

    keys = {"concurrency": 4, "max_replicas": 1, "buffer_requests": False}
    agent = serve(write_function(tmp_path / "f", COMMON + KINDS["official-async"], **keys))
    slow = agent.start_call("f", content=upload())
    wait_until(lambda: running_calls(agent, "f") == [1], "the upload to reach the replica")
    assert pid_of(agent, "f") == int(finish(slow, gate).text)


def test_threads_and_jobs_carry_on_their_own_calls_trace_and_id(agent, hold):
    traces = [digit * 32 for digit in "12"]
    held = [hold("/function/tracing", headers={"traceparent": f"00-{each}-{'3' * 16}-01"}) for each in traces]
    for trace, (call, gate) in zip(traces, held, strict=True):
        response = finish(call, gate)
        assert [each.split("-")[1] for each in response.json()] == [trace, trace]
        agent.wait_for_lines(2, response.headers["Fn-Call-Id"], f"asked for {gate}")


def test_the_queue_fills_a_replica(agent, gate):
    calls = [agent.enqueue(f"probe?act=hold&until={gate}", content="queued") for _ in range(12)]
    agent.wait_for_lines(12, "holding queued")
    gate.touch()
    assert len({agent.result("probe", call).json()["pid"] for call in calls}) == 1


def test_a_bridge_announces_the_larger_capacity(serve, tmp_path, hold):
    folder = write_function(tmp_path / "far", COMMON + KINDS["asyncio"], concurrency=3, max_replicas=1)
    gateway = serve(workers=True)
    with bridge(gateway.ws_url, folder) as program:
        wait_until_bridged(gateway, "far")
        held = [hold("/function/far", via=gateway, log=program) for _ in range(3)]
        assert len({finish(*each).text for each in held}) == 1


@pytest.mark.parametrize("kind", ["plain", "asyncio", "trio", "asgi"])
def test_sigterm_lets_every_running_call_finish(agent, hold, kind):
    pid = pid_of(agent, kind)
    held = [hold(f"/function/{kind}") for _ in range(2)]
    os.kill(pid, signal.SIGTERM)
    assert [int(finish(*each).text) for each in held] == [pid, pid]
    wait_until(lambda: not is_running(pid) and not agent.replicas(kind), "the replica to end")


def test_an_idle_apps_shutdown_runs(serve, tmp_path):
    code = COMMON + KINDS["asgi"] + "\napp.router.on_shutdown.append(lambda: print('shut down'))"
    agent = serve(write_function(tmp_path / "app", code, concurrency=2))
    os.kill(pid_of(agent, "app"), signal.SIGTERM)
    assert agent.wait_for_line("shut down")


def test_the_released_fdk_fails_a_deploys_check(serve, tmp_path):
    old = released(3, tmp_path / "release")["PYTHONPATH"]
    start = f"import runpy, sys; sys.path.insert(0, {old!r}); runpy.run_module('fdk', run_name='__main__')"
    agent, keys = serve(), {"command": [sys.executable, "-c", start, "func.py"]}
    agent.cli("deploy", write_function(tmp_path / "old", COMMON + KINDS["plain"], **keys))
    refused = agent.cli("deploy", write_function(tmp_path / "old", None, concurrency=2, **keys), fails=True)
    assert "`concurrency` needs slimfn's own FDK" in refused.stderr


def test_a_container_has_a_thread_for_each_of_many_calls(serve, engine, tmp_path):
    code = (
        "import fdk, threading\nall_in = threading.Barrier(60)\nf = fdk.function(lambda _: all_in.wait(40))"
    )
    name = unique("many")
    agent = serve(
        write_function(tmp_path / name, code, concurrency=60, max_replicas=1), *engine.serve_options
    )
    calls = [agent.start_call(name, timeout=300) for _ in range(60)]
    assert sorted(call.result().json() for call in calls) == list(range(60))
