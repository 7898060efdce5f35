"""Nothing that was answered with 202 is lost, and nothing is answered with 202 that could be."""

import itertools
import random
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from integration.harness import Agent, faults, slimfaas, wait_until, write_function
from integration.harness.waiting import PATIENCE

KILLS = 20
RECORDER = """
import os
import fdk

@fdk.function
def record(request):
    name, _, filler = request.text.partition(" ")
    if name.endswith("7"):
        return fdk.Response(status=500)
    with open(os.environ["RECORD"], "a") as record:
        record.write(f"{name}:{len(filler)}\\n")
"""


@pytest.fixture
def recorder(tmp_path):
    (tmp_path / "record").touch()
    annotations = slimfaas(Configuration={"DefaultAsync": {"TimeoutRetries": [0.05]}})
    config = {"RECORD": str(tmp_path / "record")}
    return write_function(tmp_path / "f", RECORDER, config=config, annotations=annotations, max_replicas=2)


def wait_until_idle(agent):
    def idle():
        [function] = agent.api("GET", "queue")["items"]
        return not any(function["calls"][state] for state in ("queued", "running", "retrying"))

    wait_until(idle, "the queue to empty")


@pytest.mark.timeout(300)
def test_every_accepted_call_survives_being_killed_at_random(tmp_path, recorder):
    chance, numbers, accepted = random.Random(4), itertools.count(), {}

    def send(url):
        with httpx.Client(timeout=PATIENCE, trust_env=False) as client:
            for number in itertools.islice(numbers, 400):
                size = 300_000 if number % 20 == 0 else 10
                try:
                    response = client.post(f"{url}/async-function/f", content=f"{number} {'x' * size}")
                except httpx.TransportError:
                    return
                assert response.status_code == 202
                accepted[response.headers["SlimFaas-Element-Id"]] = number, size

    with ThreadPoolExecutor(4) as callers:
        for _ in range(KILLS):
            with Agent(recorder, data_dir=tmp_path / "data") as agent:
                before = len(accepted)
                load = [callers.submit(send, agent.url) for _ in range(4)]
                wait_until(lambda: len(accepted) > before + 100 / KILLS, "some load")  # noqa: B023
                time.sleep(chance.uniform(0, 0.6))  # the random moment
                agent.process.kill()
                for caller in load:
                    caller.result()

    with Agent(recorder, data_dir=tmp_path / "data") as agent:
        wait_until_idle(agent)
        ran = set((tmp_path / "record").read_text().split())
        for call_id, (number, size) in accepted.items():
            if number % 10 == 7:
                assert agent.api("GET", f"queue/calls/{call_id}")["state"] == "dead"
            else:
                assert f"{number}:{size}" in ran
    assert len(accepted) > 100


def test_a_deferred_calls_callback_survives_a_kill(tmp_path, serve):
    arguments = {"data_dir": tmp_path / "data"}
    with Agent(write_function(tmp_path / "f"), **arguments) as agent:
        call_id = agent.enqueue("f?act=announce&status=202")
        agent.wait_for_call(call_id, "deferred")
        agent.process.kill()
    agent = serve(tmp_path / "f", **arguments)
    agent.wait_for_call(call_id, "deferred")
    agent.http.post(f"/async-function-callback/f/{call_id}/success", content="late")
    assert agent.result("f", call_id).text == "late"
    assert not agent.lines("got None")


def test_a_stop_lets_the_running_call_finish_and_leaves_the_rest_for_the_next_start(tmp_path, serve, gate):
    with Agent(write_function(tmp_path / "f", max_replicas=1), data_dir=tmp_path / "data") as agent:
        calls = [agent.enqueue(f"f?act=hold&until={gate}", content=f"call-{number}") for number in range(3)]
        agent.wait_for_line("holding call-0")
        agent.process.terminate()
        agent.wait_for_line("stopping")
        gate.touch()
        assert (agent.wait_for_exit(), len(agent.lines("holding"))) == (0, 1)
    agent = serve(tmp_path / "f", data_dir=tmp_path / "data")
    assert [len(agent.wait_for_call(call)["tries"]) for call in calls] == [1, 1, 1]
    assert not agent.lines("holding call-0")


def test_a_queue_at_its_limit_answers_429(tmp_path, serve, gate):
    agent = serve(write_function(tmp_path / "f"), "--max-queue", "100000")
    first = agent.enqueue(f"f?act=hold&until={gate}", content="x" * 60_000)
    refusal = agent.http.post("/async-function/f", content="x" * 60_000)
    assert (refusal.status_code, refusal.headers["Retry-After"]) == (429, "5")
    gate.touch()
    agent.wait_for_call(first)
    agent.enqueue("f", content="x" * 60_000)


@pytest.fixture
def small_disk(tmp_path):
    with faults.small_disk(tmp_path / "disk", 8) as folder:
        yield folder


def test_a_full_disk_answers_503_and_the_agent_recovers(small_disk, tmp_path, recorder):
    with Agent(recorder, data_dir=small_disk / "data") as agent:
        with pytest.raises(OSError, match="No space"):
            (small_disk / "filler").write_bytes(bytes(8 << 20))
        answers = [agent.http.post("/async-function/f", content=f"{n}0 {'x' * 20_000}") for n in range(20)]
        assert (answers[-1].status_code, answers[-1].headers["Retry-After"]) == (503, "5")
        assert "disk is full" in answers[-1].json()["message"]
        assert agent.call("f", content="sync ").status_code == 200

        (small_disk / "filler").unlink()
        agent.enqueue("f", content="after ")
        wait_until_idle(agent)
    accepted = {f"{n}0:20000" for n, answer in enumerate(answers) if answer.status_code == 202}
    assert set((tmp_path / "record").read_text().split()) == accepted | {"sync:0", "after:0"}
