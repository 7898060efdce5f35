"""Callers of every kind, who check each answer and remember what the agent has promised."""

import hashlib
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import httpx

from integration.harness import RawConnection
from integration.harness.waiting import PATIENCE
from integration.soak.site import EVENT

NAMES = "process", "container", "worker"

_CALLERS = 6
_SIZES = [0] * 16 + [5_000, 5_000, 100_000, 400_000]  # on each side of where bodies are streamed or spooled


def digest(body):
    return hashlib.sha256(body).hexdigest()


class Traffic:
    def __init__(self, site, seed):
        self.outcomes = Counter()
        self.queued = {}  # by call id: the function's name, and the digest of the body
        self.events = []  # the agent that took each, and its mark
        self._site = site
        self._chance = random.Random(seed)
        self._counting = threading.Lock()

    @contextmanager
    def flowing(self):
        done = threading.Event()
        with ThreadPoolExecutor(_CALLERS) as pool:
            seeds = [self._chance.random() for _ in range(_CALLERS)]
            callers = [pool.submit(self._keep_calling, random.Random(seed), done) for seed in seeds]
            try:
                yield callers
            finally:
                done.set()
        for caller in callers:
            caller.result()

    def _keep_calling(self, chance, done):
        kinds = [self._call] * 5 + [self._enqueue] * 2 + [self._publish, self._hang_up]
        with httpx.Client(timeout=PATIENCE, trust_env=False, verify=False) as http:
            while not done.wait(chance.uniform(0, 0.08)):
                kind, name, agent = chance.choice(kinds), chance.choice(NAMES), self._site.agent
                body = chance.randbytes(16).hex().encode() + chance.randbytes(chance.choice(_SIZES))
                query = f"pause={chance.choice([0, 0, 0, 0.05])}{chance.choice(['', '&stream'])}"
                try:
                    outcome = kind(http, agent, name, f"echo?{query}", body)
                except httpx.TimeoutException:
                    raise AssertionError(f"{kind.__name__} hung on {name}") from None
                except (httpx.TransportError, OSError):  # the agent was killed, or a stream's replica
                    outcome = "broken"
                with self._counting:
                    self.outcomes[kind.__name__[1:], EVENT if kind == self._publish else name, outcome] += 1

    def _call(self, http, agent, name, target, body):
        response = http.post(f"{agent.url}/function/{name}/{target}", content=body)
        if response.status_code == 200:
            assert response.content == body, f"{body[:32]} was answered with {response.content[:32]}"
        else:
            _check_refusal(response, name, 502, 503, 504)
        return response.status_code

    def _enqueue(self, http, agent, name, target, body):
        before = self._site.full_disks
        response = http.post(f"{agent.url}/async-function/{name}/{target}", content=body)
        if response.status_code == 202:
            self.queued[response.headers["SlimFaas-Element-Id"]] = name, digest(body)
        elif not self._found_the_disk_full(response, before):
            _check_refusal(response, name)
        return response.status_code

    def _publish(self, http, agent, name, target, body):
        url = f"{agent.url}/publish-event/{EVENT}/{target}"
        before = self._site.full_disks
        response = http.post(url, content=body, headers=agent.signed_in)
        if self._found_the_disk_full(response, before):
            return 503
        assert response.status_code == 204, response.text
        self.events.append((agent, body[:32].decode()))
        return 204

    def _found_the_disk_full(self, response, before):
        return response.status_code == 503 and (before % 2 or self._site.full_disks > before)

    def _hang_up(self, http, agent, name, target, body):
        """Leave with a response on its way, which must never reach the next caller."""
        head = f"POST /function/{name}/{target} HTTP/1.1", "Host: x", f"Content-Length: {len(body)}"
        with RawConnection(agent.port) as connection, suppress(ConnectionError):
            connection.send(*head, body=body[:70_000])
            time.sleep(body[0] % 4 / 100)
            connection.abort()
        return "left"


def _check_refusal(response, name, *statuses):
    """A worker's name exists only while a worker is connected."""
    assert response.status_code in statuses or (name, response.status_code) == ("worker", 404), response.text
    assert response.json()["message"]
