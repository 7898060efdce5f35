"""Several agents on one real PostgreSQL."""

import itertools
import json
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import httpx
import msgspec
import pytest

from integration.harness import Agent, run_slimfn, slimfaas, wait_until, worker, write_function

RECORDER = """
import os, time
import fdk

@fdk.function
def record(request):
    with open(os.environ["RECORD"], "a") as record:
        record.write(f"{request.text or int(request.occurrence.timestamp())}\\n")
    while not os.path.exists(request.query.get("until", "/")):
        time.sleep(0.01)
"""


@pytest.fixture
def db(postgres):
    return postgres.new_database()


@pytest.fixture
def agents(serve, db):
    return lambda count, *arguments, **options: [
        serve("--db", db, "--peer-port", 0, *arguments, **options) for _ in range(count)
    ]


@pytest.fixture
def record(tmp_path):
    (tmp_path / "record").touch()
    return lambda: Counter((tmp_path / "record").read_text().split())


def recorder(tmp_path, **func_yaml):
    return write_function(tmp_path / "f", RECORDER, config={"RECORD": str(tmp_path / "record")}, **func_yaml)


def ready(agent, name):
    return agent.http.get(f"/status-function/{name}").json().get("NumberReady")


def wait_for_workers(agents, count, name="w"):
    wait_until(lambda: {ready(agent, name) for agent in agents} == {count}, f"{count} workers on every agent")


def test_a_deploy_on_one_is_served_by_all_with_one_token(tmp_path, agents):
    a, b = agents(2)
    code = "import fdk\n\n@fdk.function\ndef f(request):\n    return {!r}"
    for deployer, other, version in [(a, b, "first"), (b, a, "second")]:
        deployer.cli("deploy", write_function(tmp_path / "f", code.format(version)))
        wait_until(lambda: other.call("f").text == version, version)  # noqa: B023
    [late] = agents(1)
    assert (late.call("f").text, a.token) == ("second", late.token)
    b.cli("delete", "f")
    wait_until(lambda: a.call("f").status_code == 404, "the deletion")


def test_changes_through_different_agents_neither_clash_nor_get_lost(agents):
    both = agents(2)

    def create(number):
        first, second = both[number % 2], both[1 - number % 2]
        app = first.api("POST", "apps", {"name": f"app{number}"})
        second.api("PUT", f"apps/{app['id']}", {"config": {"K": "v"}})
        first.api("POST", "apps", {"name": f"app{number}"}, status=409)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(create, range(12)))
    wait_until(
        lambda: [app.get("config") for app in both[0].api("GET", "apps")["items"]] == [{"K": "v"}] * 12, "all"
    )


def test_any_agent_answers_for_a_call(tmp_path, agents):
    a, b = agents(2, write_function(tmp_path / "f", annotations=slimfaas(NumberParallelRequestPerPod=1)))
    key = {"headers": {"Idempotency-Key": "k"}, "content": b"x" * 1_000_000}
    with ThreadPoolExecutor(4) as pool:
        [call_id] = set(pool.map(lambda agent: agent.enqueue("f?act=echo", **key), [a, b, a, b]))
    assert b.result("f", call_id).content == key["content"]

    for reporter in (a, b):
        call_id = a.enqueue("f?act=announce&status=202")
        b.wait_for_call(call_id, "deferred")
        reporter.http.post(f"/async-function-callback/f/{call_id}/success", content="done")
        assert a.result("f", call_id).text == "done"
    assert b.api("GET", "queue")["items"][0]["calls"]["succeeded"] == 3


def test_the_parallel_limit_holds_across_agents_and_they_share_the_work(tmp_path, agents, record, gate):
    three = agents(3, recorder(tmp_path, max_replicas=2, annotations=slimfaas(NumberParallelRequest=5)))
    calls = [three[0].enqueue(f"f?until={gate}", content=str(number)) for number in range(12)]
    wait_until(lambda: len(record()) == 5, "five calls")
    assert sorted(ready(agent, "f") for agent in three) == [1, 2, 2]
    assert three[1].api("GET", "queue")["items"][0]["calls"]["queued"] == 7
    gate.touch()
    for call_id in calls:
        three[2].wait_for_call(call_id)
    assert set(record().values()) == {1}


def test_each_cron_occurrence_runs_once(tmp_path, agents, record):
    agents(3, recorder(tmp_path, triggers=[{"name": "tick", "schedule": "* * * * * *"}]))
    seen = len(record())
    wait_until(lambda: len(record()) >= seen + 3, "three occurrences")
    assert set(record().values()) == {1}


def test_an_event_reaches_the_replicas_of_every_agent(tmp_path, agents):
    a, b, asleep = agents(3, write_function(tmp_path / "f", annotations=slimfaas(SubscribeEvents="news")))
    for agent in (a, b):
        agent.call("f")
    assert asleep.http.post("/publish-event/news?act=announce", content="hello").status_code == 204
    for agent in (a, b):
        agent.wait_for_line("got news / hello")
    assert asleep.api("GET", "queue")["items"] == []


@pytest.mark.parametrize("client", ["official", "ours"])
def test_workers_on_one_agent_serve_calls_at_another(agents, run, client, gate):
    a, b, c = three = agents(3, workers=True)
    config = {"subscribe_events": ["news"], "number_parallel_request_per_pod": 1}
    programs = [run(worker(agent.ws_url, "w", client, **config)) for agent in (a, b)]
    wait_for_workers(three, 2)

    answers = [c.call("w/a?status=418", "PUT", content="body") for _ in range(2)]
    assert {answer.json()["pid"] for answer in answers} == {program.process.pid for program in programs}
    assert (answers[0].status_code, answers[0].headers.get_list("Set-Cookie")) == (418, ["a=1", "b=2"])
    assert c.call("w/echo", content=bytes(5 << 20)).content == bytes(5 << 20)
    assert c.call("w", "HEAD").status_code == 200

    assert c.http.post("/publish-event/news").status_code == 204
    calls = [c.enqueue(f"w?until={gate}") for _ in range(4)]
    for program in programs:
        program.wait_for_line("event news")
        program.wait_for_line("async ")
    assert [len(program.lines("async ")) for program in programs] == [1, 1]
    gate.touch()
    assert [len(c.wait_for_call(call_id)["tries"]) for call_id in calls] == [1] * 4

    held = [c.start_call(f"w/hold?until={gate}.never") for _ in range(2)]
    for program in programs:
        program.wait_for_line("holding")
    programs[0].process.kill()
    b.process.kill()
    assert [call.result().status_code for call in held] == [503, 503]
    programs[1].process.kill()


def test_the_registration_rules_hold_across_agents(tmp_path, agents, run):
    [a] = agents(1, write_function(tmp_path / "served"), workers=True)
    [b] = agents(1, workers=True)
    a.cli("deploy", write_function(tmp_path / "deployed"))
    rivals = [run(worker(agent.ws_url, "w", configuration=str(agent.port))) for agent in (a, b)]
    [loser] = wait_until(lambda: [each for each in rivals if each.process.poll() is not None], "a refusal")
    assert loser.lines("different configuration")
    wait_for_workers([a, b], 1)
    for name in ("served", "deployed"):
        run(worker(b.ws_url, name)).wait_for_line("already declared")
    for agent in (a, b):
        assert "connected workers" in agent.cli("deploy", write_function(tmp_path / "w"), fails=True).stderr


def test_a_stopping_agent_finishes_what_another_handed_it(agents, run, gate):
    a, b = agents(2, workers=True)
    program = run(worker(a.ws_url))
    wait_for_workers([a, b], 1)
    held = b.start_call(f"w/hold?until={gate}")
    program.wait_for_line("holding")
    a.process.terminate()
    wait_for_workers([b], None)
    gate.touch()
    assert (held.result().status_code, a.wait_for_exit()) == (200, 0)
    b.wait_for_line("now the scaler")


def test_the_port_for_agents_is_closed_to_others(agents, postgres, db):
    [agent] = agents(1)
    [(document,)] = wait_until(lambda: postgres.query(db, "SELECT document FROM agents"), "its row")
    port = msgspec.msgpack.decode(document)["port"]
    assert agent.http.post(f"http://127.0.0.1:{port}/call/x/y", headers=agent.signed_in).status_code == 401


@pytest.mark.timeout(300)
def test_no_accepted_call_is_lost_when_the_leader_dies_and_the_database_restarts(
    tmp_path, agents, postgres, record, gate
):
    three = agents(3, recorder(tmp_path, max_replicas=2, timeout=200))
    [leader] = [agent for agent in three if agent.lines("now the scaler")]
    others = [agent for agent in three if agent is not leader]
    for number in range(4):  # two on each agent would be all that they may run
        three[number % 3].enqueue(f"f?until={gate}", content=f"long{number}")
        wait_until(lambda: f"long{number}" in record(), "it to start")  # noqa: B023
    orphans = sum(r["running_calls"] for r in leader.api("GET", "functions/f")["replicas"])
    numbers, accepted, refusals, done = itertools.count(), set(), set(), threading.Event()

    def load(agent):
        while not done.wait(0.02):
            try:
                response = agent.http.post("/async-function/f", content=(name := str(next(numbers))))
            except httpx.TransportError:
                assert agent is leader
                return
            if response.status_code == 202:
                accepted.add(name)
            else:
                refusals.add((response.status_code, "Retry-After" in response.headers))

    def wait_for_more():
        before = len(accepted)
        wait_until(lambda: len(accepted) > before + 50, "calls to be accepted")

    with ThreadPoolExecutor(3) as pool:
        callers = [pool.submit(load, agent) for agent in three]
        try:
            wait_for_more()
            leader.process.kill()
            wait_until(lambda: any(agent.lines("now the scaler") for agent in others), "a leader")
            postgres.stop()
            wait_until(lambda: refusals, "a refusal")
            assert [agent.http.get("/health").status_code for agent in others] == [200, 200]
            time.sleep(11)  # so that every lease runs out
            postgres.start()
            wait_for_more()
        finally:
            done.set()
    assert ([caller.result() for caller in callers], refusals) == ([None] * 3, {(503, True)})

    time.sleep(7)  # in which a lease that was wrongly taken for lost would be reclaimed
    gate.touch()
    wait_until(
        lambda: (
            others[0].api("GET", "queue")["items"][0]["calls"]["running"] == 0 and accepted <= record().keys()
        ),
        "all to run",
    )
    wait_until(
        lambda: sum(record()[f"long{number}"] for number in range(4)) >= 4 + orphans, "the leader's calls"
    )
    assert sum(record()[f"long{number}"] for number in range(4)) == 4 + orphans
    assert not any(agent.lines("internal error") for agent in others)


def test_sync_calls_and_known_workers_go_on_while_the_database_is_away(tmp_path, agents, postgres, run):
    a, b = agents(2, write_function(tmp_path / "f"), workers=True)
    run(worker(a.ws_url))
    wait_for_workers([a, b], 1)
    postgres.stop()
    b.wait_for_line("database cannot be used")
    assert [b.call(name).status_code for name in ("f", "w")] == [200, 200]
    assert b.http.post("/async-function/f").status_code == 503
    b.api("POST", "apps", {"name": "new"}, status=503)
    run(worker(b.ws_url, "newcomer")).wait_for_line("1013")
    postgres.start()
    wait_for_workers([a, b], 1, "newcomer")
    b.wait_for_call(b.enqueue("f"))


def test_a_data_folder_moves_into_postgresql(tmp_path, serve, db, gate):
    data, body = tmp_path / "data", b"x" * 700_000
    with Agent("--drain-timeout", 0, data_dir=data) as old:
        old.cli("deploy", write_function(tmp_path / "f", max_replicas=1))
        dead = old.enqueue("f?act=announce&status=400")
        old.wait_for_call(dead, "dead")
        old.hold("f", gate)
        queued, token = old.enqueue("f?act=echo", content=body), old.token
        assert "another agent is using" in run_slimfn("migrate", "--db", db, "--data-dir", data).stderr
    moved = run_slimfn("migrate", "--db", db, "--data-dir", data)
    assert moved.stdout.startswith("Copied 1 function and 2 calls."), moved.stderr
    assert "Give an empty one" in run_slimfn("migrate", "--db", db, "--data-dir", data).stderr

    agent = serve("--db", db, "--peer-port", 0)
    assert (agent.token, agent.result("f", queued).content) == (token, body)
    assert [call["id"] for call in json.loads(agent.cli("queue", "list", "--json").stdout)] == [dead]


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("mysql://x", "postgresql://"),
        ("postgresql://user:s3cret@127.0.0.1:1/x", "Check --db"),
        ("postgresql://user:s3cret@[oops/x", "not a URL"),
    ],
)
def test_a_bad_url_is_named_without_its_password(tmp_path, url, message):
    result = run_slimfn("serve", "--port", 0, "--ws-port", 0, "--data-dir", tmp_path, "--db", url)
    assert (result.returncode, message in result.stderr, "s3cret" in result.stderr) == (1, True, False)


def test_a_query_that_fills_the_head_reaches_a_worker_on_another_agent(agents, run):
    a, b = agents(2, workers=True)
    run(worker(a.ws_url))
    wait_for_workers([a, b], 1)
    query = "q=" + "x" * 60_000
    assert b.call(f"w?{query}").json().get("query") == f"?{query}"
