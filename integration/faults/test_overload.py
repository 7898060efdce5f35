"""Ten times as many callers as a function can run and keep waiting."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from integration.harness import RawConnection, wait_until, write_function

REPLICAS, WAITING = 2, 8
CAPACITY = REPLICAS + WAITING
MOST_CALLS = 5000  # of each caller


def test_load_is_shed_health_answers_and_all_is_as_before(serve, gate, tmp_path):
    agent = serve(
        write_function(tmp_path / "f", max_replicas=REPLICAS, timeout=100), "--max-waiting", WAITING
    )
    for call in [agent.hold("f", tmp_path / "warm") for _ in range(REPLICAS)]:
        (tmp_path / "warm").touch()
        call.result()
    tasks, done = agent.metrics()["slimfn_tasks"], threading.Event()

    def keep_calling(number):
        seen = Counter()
        with RawConnection(agent.port) as connection:
            while not done.wait(0.01) and seen.total() < MOST_CALLS:
                connection.send(f"GET /function/f/{number}/?act=hold&until={gate} HTTP/1.1", "Host: x")
                status, body = connection.read_response()
                assert (f'"/{number}/"' if status == 200 else "--max-waiting") in body.decode()
                seen[status] += 1
        return seen

    def served():
        return agent.metrics().get('slimfn_calls_total{function="f",status="200"}', 0)

    def shed():
        return agent.metrics().get('slimfn_calls_total{function="f",status="503"}', 0)

    with ThreadPoolExecutor(10 * CAPACITY) as pool:
        callers = [pool.submit(keep_calling, number) for number in range(10 * CAPACITY)]
        try:
            # No call can end yet, so neither a refusal nor /health can have waited behind one.
            wait_until(lambda: shed() > 300, "calls to be refused")
            for _ in range(10):
                with RawConnection(agent.port) as connection:
                    connection.send("GET /health HTTP/1.1", "Host: x")
                    assert connection.read_response()[0] == 200
            assert (served(), agent.call("f").headers["Retry-After"]) == (REPLICAS, "1")
            gate.touch()
            wait_until(lambda: served() > 200, "calls to be served under the load")
        finally:
            done.set()
            gate.touch()
    assert set(sum((caller.result() for caller in callers), Counter())) == {200, 503}
    assert [agent.call("f").status_code for _ in range(CAPACITY)] == [200] * CAPACITY
    wait_until(lambda: agent.metrics()["slimfn_tasks"] <= tasks, "the load's tasks to end")
    assert agent.replicas("f") == REPLICAS
