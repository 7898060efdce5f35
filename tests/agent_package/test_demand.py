"""The scaling decisions, as functions of time and load."""

import math

import pytest

from agent.dispatch.pool import PoolStatistics
from agent.scaling.demand import Growth, backoff, departures
from tests.agent_package.specs import make_spec

NOW = 1000


def bounds(minimum=0, maximum=16):
    """Surplus replicas leave after 30 s, and the last after 300 s."""
    return make_spec(max_replicas=maximum, annotations={"SlimFaas/ReplicasMin": minimum}).bounds


def backlog(ready, waiting, age=1, run=0.001, quiet=0):
    return PoolStatistics(
        ready=ready, waiting=waiting, backlog_since=NOW - age, last_progress=NOW - quiet, last_run_seconds=run
    )


@pytest.mark.parametrize(
    ("load", "limits", "starting", "stopping", "expected"),
    [
        pytest.param(PoolStatistics(), bounds(), 0, 0, 0, id="nothing is wanted"),
        pytest.param(PoolStatistics(ready=1), bounds(3), 1, 0, 1, id="up to the minimum"),
        pytest.param(PoolStatistics(), bounds(9), 0, 0, 4, id="a few at a time"),
        pytest.param(backlog(0, 9, age=0), bounds(), 0, 0, 1, id="the first at once"),
        pytest.param(backlog(1, 9, age=0.01), bounds(), 0, 0, 0, id="a short wait is normal"),
        pytest.param(backlog(0, 9), bounds(), 1, 0, 3, id="a burst at zero"),
        pytest.param(backlog(0, 1), bounds(), 1, 0, 0, id="no more than calls wait"),
        pytest.param(backlog(2, 9), bounds(), 0, 0, 2, id="quick calls double"),
        pytest.param(backlog(2, 9), bounds(), 1, 0, 0, id="one step at a time"),
        pytest.param(backlog(1, 9, run=1), bounds(), 0, 0, 4, id="slow calls"),
        pytest.param(backlog(1, 9, quiet=0.1), bounds(), 0, 0, 4, id="a line that does not move"),
        pytest.param(backlog(1, 9, run=1), bounds(0, 3), 0, 1, 1, id="stopping ones count"),
        pytest.param(backlog(5, 9, run=1), bounds(0, 3), 0, 0, 0, id="above the maximum"),
    ],
)
def test_starts(load, limits, starting, stopping, expected):
    assert Growth().starts(NOW, load, limits, starting, stopping) == expected


@pytest.mark.parametrize(
    ("ready", "idle_for", "quiet", "limits", "leaving", "ask_in"),
    [
        pytest.param(0, [], 0, bounds(), 0, math.inf, id="none"),
        pytest.param(2, [], 999, bounds(), 0, 30, id="all busy"),
        pytest.param(3, [40, 20], 0, bounds(), 1, 10, id="each at its own time"),
        pytest.param(3, [30, 30, 30], 30, bounds(), 2, 30, id="the last stays longer"),
        pytest.param(1, [290], 290, bounds(), 0, 10, id="the last is nearly due"),
        pytest.param(1, [300], 300, bounds(), 1, math.inf, id="the last is due"),
        pytest.param(1, [999], 295, bounds(), 0, 5, id="a call on a replica that has gone counts"),
        pytest.param(3, [999, 999, 999], 999, bounds(2), 1, math.inf, id="down to the minimum"),
        pytest.param(3, [0, 0], 0, bounds(0, 1), 2, 30, id="above the maximum, at once"),
    ],
)
def test_departures(ready, idle_for, quiet, limits, leaving, ask_in):
    idle_since = tuple(NOW - seconds for seconds in idle_for)
    load = PoolStatistics(ready=ready, idle_since=idle_since, last_activity=NOW - quiet)
    assert departures(NOW, load, limits) == (leaving, NOW + ask_in)


def test_backoff_forgives_one_failure_and_then_doubles_up_to_a_cap():
    assert [backoff(failures) for failures in (0, 1, 2, 3, 4, 7, 8, 10_000)] == [0, 0, 0.5, 1, 2, 16, 30, 30]
