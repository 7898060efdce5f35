"""How many pods a workload gets."""

import math

from agent.dispatch.pool import PeerLoad, PoolStatistics
from agent.dispatch.provisioner import ScaleTarget
from agent.runtimes.kubernetes.sizing import IDLE_WAIT, Load, Sizing

AWAKE = ScaleTarget(floor=1, ceiling=10, idle=False)
ASLEEP = ScaleTarget(floor=0, ceiling=10)
SURPLUS = 30


def load(ready, running=0, waiting=0, peer_load=(), capacity=1, **others):
    here = PoolStatistics(ready=ready, waiting=waiting, backlog_since=-1 if waiting else math.inf)
    return Load(here=here, peer_load=PeerLoad(*peer_load), running=running, capacity=capacity, **others)


def counts(current, *steps, hold=0):
    """Each step is a time, a target and a load. The cluster takes each count."""
    sizing = Sizing(0, current, hold)
    return [current := sizing.count(now, current, target, seen, SURPLUS) for now, target, seen in steps]


def test_waiting_calls_are_counted_in_pods():
    assert counts(0, (0, AWAKE, load(0, waiting=50, capacity=100))) == [1]
    assert counts(0, (0, AWAKE, load(0, waiting=3))) == [3]


def test_pods_that_are_on_their_way_are_not_asked_for_again():
    assert counts(1, *((now, AWAKE, load(1, running=1, waiting=2)) for now in range(3))) == [3, 3, 3]


def test_the_ceiling_holds():
    assert counts(2, (0, ScaleTarget(1, 3, idle=False), load(2, running=2, waiting=9))) == [3]


def test_other_agents_waiting_calls_count_once_their_news_is_fresh():
    seen = load(1, peer_load=(2, 1))
    assert counts(1, (0, AWAKE, seen), (2, AWAKE, seen)) == [1, 3]


def test_calls_that_wait_inside_a_sidecar_count():
    seen = load(1, running=1, peer_load=(0, 1))
    assert counts(1, (0, AWAKE, seen), (2, AWAKE, seen)) == [1, 2]


def test_the_count_falls_to_the_most_that_was_needed_lately():
    steps = [(20, AWAKE, load(5, running=1, peer_load=(0, 2))), (31, AWAKE, load(5)), (51, AWAKE, load(3))]
    assert counts(5, *steps) == [5, 3, 1]


def test_queued_calls_keep_the_pods_that_their_limit_needs():
    here = load(3, running=2, capacity=100, shares=2)
    there = load(3, peer_load=(0, 2, 2), capacity=100)
    assert [counts(3, (40, AWAKE, seen)) for seen in (here, there)] == [[2], [2]]


def test_a_step_down_waits_for_calls_that_were_deferred_on_any_agent():
    here, there = load(3, shares=1), load(3, peer_load=(0, 0, 1))
    assert [counts(3, (40, AWAKE, seen)) for seen in (here, there, load(3))] == [[3], [3], [1]]


def test_an_idle_function_goes_to_its_minimum_at_once():
    assert counts(4, (1, ASLEEP, load(4))) == [0]


def test_a_new_leader_holds_what_it_found_for_the_triggers_window():
    fewer, more = ScaleTarget(1, 1, idle=False), ScaleTarget(6, 6, idle=False)
    steps = [(1, fewer, load(4)), (2, more, load(4)), (3, fewer, load(6)), (300, fewer, load(4))]
    assert counts(4, *steps, hold=300) == [4, 6, 4, 1]


def test_a_step_down_waits_for_a_lull_but_not_for_ever():
    fewer, busy = ScaleTarget(1, 1, idle=False), load(3, running=1, capacity=100, drains=False)
    assert counts(3, (0, fewer, busy), (1, fewer, load(3))) == [3, 1]
    assert counts(3, *((now, fewer, busy) for now in (0, IDLE_WAIT - 1, IDLE_WAIT))) == [3, 3, 1]
