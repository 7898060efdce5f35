"""Calls that go on in the background while a test changes a function."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager


def saying(word, before=""):
    """The code of a function that answers with `word`, and runs `before` while it loads."""
    return f"import fdk\n{before}\n\n@fdk.function\ndef say(request):\n    return {word!r}\n"


@contextmanager
def traffic(name, *agents):
    """Sync and async calls to each agent. Yields a count of their answers, none of which may be a failure."""
    answers, done = Counter(), threading.Event()

    def call(agent):
        response = agent.call(name)
        assert response.status_code == 200, response.text
        return response.text

    def enqueue(agent):
        call_id = agent.enqueue(name)
        assert [each["status"] for each in agent.wait_for_call(call_id)["tries"]] == [200]
        return agent.result(name, call_id).text

    def repeat(way, agent):
        while not done.wait(0.005):
            answers[way(agent)] += 1

    with ThreadPoolExecutor(3 * len(agents)) as pool:
        callers = [pool.submit(repeat, way, agent) for agent in agents for way in (call, call, enqueue)]
        try:
            yield answers
        finally:
            done.set()
    for caller in callers:
        caller.result()
