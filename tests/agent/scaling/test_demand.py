"""The scaling decisions, as functions of time and load."""

import math

import pytest

from agent.dispatch.pool import PoolStatistics
from agent.dispatch.provisioner import ScaleTarget
from agent.scaling.demand import Growth, backoff, removals

NOW = 1000


def target(floor=0, ceiling=16, idle=False):
    return ScaleTarget(floor, ceiling, idle=idle)


def backlog(ready, waiting, age=1, run=0.001, quiet=0):
    return PoolStatistics(
        ready=ready, waiting=waiting, backlog_since=NOW - age, last_progress=NOW - quiet, last_run_seconds=run
    )


@pytest.mark.parametrize(
    ("load", "limits", "starting", "stopping", "expected"),
    [
        pytest.param(PoolStatistics(), target(), 0, 0, 0, id="nothing is wanted"),
        pytest.param(PoolStatistics(ready=1), target(3), 1, 0, 1, id="up to the minimum"),
        pytest.param(PoolStatistics(), target(9), 0, 0, 4, id="a few at a time"),
        pytest.param(backlog(0, 9, age=0), target(), 0, 0, 1, id="the first at once"),
        pytest.param(backlog(1, 9, age=0.01), target(), 0, 0, 0, id="a short wait is normal"),
        pytest.param(backlog(0, 9), target(), 1, 0, 3, id="a burst at zero"),
        pytest.param(backlog(0, 1), target(), 1, 0, 0, id="no more than calls wait"),
        pytest.param(backlog(2, 9), target(), 0, 0, 2, id="quick calls double"),
        pytest.param(backlog(2, 9), target(), 1, 0, 0, id="one step at a time"),
        pytest.param(backlog(1, 9, run=1), target(), 0, 0, 4, id="slow calls"),
        pytest.param(backlog(1, 9, quiet=0.1), target(), 0, 0, 4, id="a line that does not move"),
        pytest.param(backlog(1, 9, run=1), target(0, 3), 0, 1, 1, id="stopping ones count"),
        pytest.param(backlog(5, 9, run=1), target(0, 3), 0, 0, 0, id="above the maximum"),
    ],
)
def test_starts(load, limits, starting, stopping, expected):
    room = limits.ceiling - load.ready - starting - stopping
    assert Growth().starts(NOW, load, limits, starting, room) == expected


@pytest.mark.parametrize(("waiting", "starting", "expected"), [(100, 1, 0), (101, 1, 1), (250, 0, 3)])
def test_a_replica_is_started_for_as_many_calls_as_it_takes(waiting, starting, expected):
    assert Growth().starts(NOW, backlog(0, waiting), target(), starting, 10, capacity=100) == expected


@pytest.mark.parametrize(
    ("ready", "idle_for", "limits", "leaving", "ask_in"),
    [
        pytest.param(0, [], target(), 0, math.inf, id="none"),
        pytest.param(2, [], target(), 0, 30, id="all busy"),
        pytest.param(3, [40, 20], target(), 1, 10, id="each at its own time"),
        pytest.param(3, [999, 999, 999], target(2), 1, math.inf, id="down to the floor"),
        pytest.param(3, [1, 1, 1], target(1, idle=True), 2, math.inf, id="at once when the function is idle"),
        pytest.param(3, [0, 0], target(0, 1), 2, 30, id="above the ceiling, at once"),
        pytest.param(5, [0], target(2, 2), 3, math.inf, id="above the ceiling, even if busy"),
    ],
)
def test_departures(ready, idle_for, limits, leaving, ask_in):
    load = PoolStatistics(ready=ready, idle_since=tuple(NOW - seconds for seconds in idle_for))
    assert removals(NOW, load, limits, idle_timeout=30) == (leaving, NOW + ask_in)


def test_backoff_forgives_one_failure_and_then_doubles_up_to_a_cap():
    assert [backoff(failures) for failures in (0, 1, 2, 3, 4, 7, 8, 10_000)] == [0, 0, 0.5, 1, 2, 16, 30, 30]
