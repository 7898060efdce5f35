"""Calls of every kind, while faults of every kind come in a seeded order."""

import os
import random
import re
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pytest

from integration.harness import wait_until
from integration.harness.engine import own_engine
from integration.harness.faults import query
from integration.soak.site import Site
from integration.soak.traffic import NAMES, Traffic, digest

SECONDS = float(os.environ.get("SOAK_SECONDS", 9))
SEED = int(os.environ.get("SOAK_SEED", 1))

_MEMORY_SLACK = 32  # MiB. SQLite's cache fills, and the allocator keeps some of its peak.


@pytest.fixture
def site():
    with (
        own_engine() as engine,  # other tests would not survive its restarts
        tempfile.TemporaryDirectory(prefix="sf") as folder,
        Site(Path(folder), engine).running() as site,
    ):
        yield site


def inflict(faults, seconds, chance, callers):
    """Whole rounds in a shuffled order, so that even a short run meets each."""
    end = time.monotonic() + seconds
    while time.monotonic() < end and not any(caller.done() for caller in callers):
        for fault in chance.sample(faults, len(faults)):
            time.sleep(chance.uniform(0.1, 0.8))
            fault(random.Random(chance.random()))


def wait_for_answers(traffic):
    before = traffic.outcomes.copy()
    for name in NAMES:
        key = "call", name, 200
        wait_until(lambda: traffic.outcomes[key] > before[key] + 5, f"{name} to answer")  # noqa: B023


def wait_for_the_queue(site):
    def unfinished():
        queues = [item["calls"] for item in site.agent.api("GET", "queue")["items"]]
        assert not any(calls["dead"] for calls in queues), queues
        return sum(count for calls in queues for state, count in calls.items() if state != "succeeded")

    left = unfinished()
    while left:  # a long run can leave more than one wait would see the end of
        wait_until(lambda: unfinished() < left, "the queue to shrink")  # noqa: B023
        left = unfinished()


def levels_at_rest(site):
    def rest():
        levels = site.levels()
        if levels["processes"] or levels["containers"] or levels["socket folders"] or not levels["templates"]:
            return None
        time.sleep(0.5)  # a level that is still falling would leave room for a leak
        return levels == site.levels() and levels

    wait_for_the_queue(site)
    site.wait_for_workers()
    with suppress(AssertionError):
        return wait_until(rest, "the replicas to leave")
    pytest.fail(f"replicas were left behind: {site.levels()}")


def check_promises(site, traffic):
    ran = dict(re.findall(r"^async (\S+) .* (\w+)$", "".join(each.output for each in site.workers), re.M))
    set_aside = query(site.data_dir, "SELECT id FROM damaged_calls JOIN requests USING (id)")
    assert {call_id for (call_id,) in set_aside} == site.damaged != set()
    assert all(any(agent.lines(call_id, "set aside") for agent in site.agents) for call_id in site.damaged)
    for call_id, (name, wanted) in traffic.queued.items():
        if call_id in site.damaged:
            continue
        result = site.agent.http.get(f"/async-function-result/{name}/{call_id}")
        assert result.status_code == 200, result.text
        assert (ran.get(call_id) if name == "worker" else digest(result.content)) == wanted, (name, call_id)
    # An event is on disk only once no replica has taken it, so a killed agent may take some with it.
    published = {mark for agent, mark in traffic.events if agent is site.agent}
    assert published
    assert published - set(site.events.read_text().split()) == set()


@pytest.mark.timeout(300 + 3 * SECONDS)
def test_no_call_is_mixed_up_lost_or_stuck_and_nothing_leaks(site):
    chance, traffic = random.Random(SEED), Traffic(site, SEED)
    faults = [site.kill_process, site.kill_container, site.kill_worker] * 2 + [site.restart_engine]
    faults += [site.fill_disk, site.freeze_agent, site.damage_row, site.jump_clock]
    with traffic.flowing() as callers:
        wait_for_answers(traffic)
        inflict([*faults, site.kill_agent], SECONDS / 3, chance, callers)
        wait_for_answers(traffic)
    before, memory_before = levels_at_rest(site), site.memory()

    with traffic.flowing() as callers:  # this agent is spared, as a new one would hide its leaks
        wait_for_answers(traffic)
        inflict(faults, SECONDS * 2 / 3, chance, callers)
        wait_for_answers(traffic)
    levels_at_rest(site)
    with suppress(AssertionError):
        wait_until(lambda: all(level <= before[key] for key, level in site.levels().items()), "the levels")
    after, memory_after = site.levels(), site.memory()

    print(f"seed {SEED}, {len(site.agents)} agents, {len(site.workers)} workers, {len(site.damaged)} damaged")
    for outcome, count in sorted(traffic.outcomes.items(), key=str):
        print(f"{count:8}", *outcome)
    print(f"before: {before}, {memory_before} MiB\nafter: {after}, {memory_after} MiB")
    assert {key: (before[key], level) for key, level in after.items() if level > before[key]} == {}
    assert memory_after < memory_before + _MEMORY_SLACK
    check_promises(site, traffic)
    assert [line for agent in site.agents for line in agent.lines("internal error")] == []
