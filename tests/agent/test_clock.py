"""The event loop's clock."""

import math

from agent.clock import RunningClock


def test_it_follows_its_source_but_leaves_out_a_standstill():
    now = 100
    clock = RunningClock(lambda: now)
    for _ in range(40):
        now += clock.deadline_to_sleep_time(math.inf)
        assert clock.current_time() == now
    now += 60
    assert clock.current_time() == 110.25
    now += 0.5
    assert (clock.current_time(), clock.deadline_to_sleep_time(110.875)) == (110.75, 0.125)
