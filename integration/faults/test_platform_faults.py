"""A queued call spends a try only on its function's own fault."""

import json
import time

import pytest

from integration.harness import (
    PROBE,
    Agent,
    slimfaas,
    wait_until,
    worker,
    write_function,
)
from integration.harness.engine import own_engine
from integration.harness.faults import YEAR, ShiftedClock, frozen
from integration.harness.workers import wait_until_bridged

NO_RETRIES = {"DefaultAsync": {"TimeoutRetries": []}}
ONE_TRY = slimfaas(Configuration=NO_RETRIES)


def loading_until(gate):
    waiting = f'while not os.path.exists("{gate}"):\n    time.sleep(0.01)'
    return f'import os, time\nprint("loading")\n{waiting}\n{PROBE}'


def statuses(agent, call_id):
    return [each["status"] for each in agent.wait_for_call(call_id)["tries"]]


def wait_for_problem(agent, call_id, text):
    def problem():
        return agent.api("GET", f"queue/calls/{call_id}")["problem"] or ""

    wait_until(lambda: text in problem(), text)
    agent.wait_for_call(call_id, "queued")


def test_a_call_waits_for_a_start_that_succeeds(serve, tmp_path, gate):
    agent = serve(
        write_function(tmp_path / "f", loading_until(gate), annotations=ONE_TRY), "--start-timeout", 1
    )
    wait_for_problem(agent, call_id := agent.enqueue("f"), "--start-timeout")
    gate.touch()
    assert statuses(agent, call_id) == [200]


def test_a_call_waits_for_a_deploy_that_mends_its_function(serve, tmp_path):
    agent = serve()
    agent.cli("deploy", write_function(tmp_path / "f", "import missing", annotations=ONE_TRY), fails=True)
    wait_for_problem(agent, call_id := agent.enqueue("f"), "could not be loaded")
    agent.cli("deploy", write_function(tmp_path / "f"))
    assert statuses(agent, call_id) == [200]


def test_a_call_waits_for_an_agent_with_the_memory(serve, tmp_path):
    folder = write_function(tmp_path / "f", memory=512, annotations=ONE_TRY)
    with Agent(folder, "--max-memory", 256, data_dir=tmp_path / "data") as small:
        wait_for_problem(small, call_id := small.enqueue("f"), "--max-memory")
    assert statuses(serve(folder, data_dir=tmp_path / "data"), call_id) == [200]


@pytest.mark.parametrize("cause", ["too small", "taken"])
def test_an_agent_that_cannot_start_a_function_leaves_its_calls_to_another(serve, postgres, tmp_path, cause):
    shared = "--db", postgres.new_database(), "--peer-port", 0
    folder = write_function(tmp_path / "f", memory=256, max_replicas=1, annotations=ONE_TRY)
    resident = write_function(tmp_path / "resident", annotations=slimfaas(ReplicasMin=1))
    sick = serve(*shared, folder, resident, "--max-memory", 128 if cause == "too small" else 300)
    wait_until(lambda: sick.replicas("resident"), "the memory to be taken")
    calls = [sick.enqueue("f") for _ in range(40)]
    sick.wait_for_line("lose no try", "--max-memory")
    healthy = serve(*shared, folder)
    assert [statuses(healthy, call_id) for call_id in calls] == [[200]] * 40


def test_a_peer_that_dies_with_a_workers_call_costs_no_try(serve, run, postgres, tmp_path, gate):
    shared = "--db", postgres.new_database(), "--peer-port", 0
    a, b = (serve(*shared, workers=True) for _ in range(2))
    configuration = json.dumps(NO_RETRIES)
    workers = {agent: run(worker(agent.ws_url, configuration=configuration)) for agent in (a, b)}
    for agent in a, b:
        wait_until_bridged(agent, "w", 2)
    calls = [a.enqueue(f"w?until={gate}") for _ in range(6)]
    wait_until(lambda: sum(len(each.lines("async")) for each in workers.values()) == 6, "the calls to run")
    # One agent delivers them all, and hands half of them over.
    busy = 'slimfn_replicas{function="w",state="busy"}'
    [deliverer] = [agent for agent in (a, b) if agent.metrics()[busy] == 2]
    (b if deliverer is a else a).process.kill()
    deliverer.wait_for_line("lose no try")
    gate.touch()
    assert [statuses(deliverer, call_id) for call_id in calls] == [[200]] * 6


def test_an_engine_that_goes_away_costs_no_try(tmp_path):
    code = "import fdk, os, time\n\n@fdk.function\ndef f(request):\n    print('running')\n"
    code += "    time.sleep(0 if os.path.exists('/shared/go') else 100)"
    (shared := tmp_path / "shared").mkdir()
    folder = write_function(
        tmp_path / "f", code, annotations=ONE_TRY, timeout=200, volumes=[f"{shared}:/shared"]
    )
    with own_engine() as engine, Agent(folder, *engine.serve_options, env=engine.env) as agent:
        call_id = agent.enqueue("f")
        agent.wait_for_line("running")
        (shared / "go").touch()
        engine.restart()
        assert statuses(agent, call_id) == [200]


def test_a_frozen_agent_does_not_blame_a_function_that_was_loading(serve, tmp_path, gate):
    agent = serve(
        write_function(tmp_path / "f", loading_until(gate), annotations=ONE_TRY), "--start-timeout", 5
    )
    call_id, waiting = agent.enqueue("f"), agent.start_call("f")
    agent.wait_for_line("loading")
    with frozen(agent, at_least=6):
        gate.touch()
    assert (statuses(agent, call_id), waiting.result().status_code) == ([200], 200)


def test_a_frozen_agent_reads_the_answer_that_came_in_time(serve, tmp_path, gate):
    agent = serve(write_function(tmp_path / "f", timeout=5, annotations=ONE_TRY))
    call_id = agent.enqueue(f"f?act=hold&until={gate}")
    agent.wait_for_line("holding")
    with frozen(agent, at_least=6):
        gate.touch()
    assert (statuses(agent, call_id), len(agent.lines("holding"))) == ([200], 1)


def test_cron_goes_on_after_the_clock_has_been_far_ahead(serve, tmp_path):
    def fired(after, before):
        return any(after < float(line.split()[-1]) < before for line in agent.lines("] at "))

    code = "import fdk\n\n@fdk.function\ndef f(request):\n    print('at', request.occurrence.timestamp())"
    folder, clock = (
        write_function(tmp_path / "f", code, triggers=[{"schedule": "* * * * * *"}]),
        ShiftedClock(tmp_path),
    )
    agent = serve(folder, "--cron-catch-up", 1, env=clock.env)
    clock.shift(YEAR)
    wait_until(lambda: fired(time.time() + YEAR / 2, time.time() + 2 * YEAR), "a call in the future")
    clock.shift(0)
    back = time.time()
    wait_until(lambda: fired(back, back + YEAR / 2), "a call in the present")
    assert agent.lines("warning:", "in the future")
