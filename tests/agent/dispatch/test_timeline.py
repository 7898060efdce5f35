"""The slots behind the dashboard's plots."""

import pytest

from agent.dispatch.timeline import SLOTS, Timeline, class_of


@pytest.mark.parametrize("unit", [0.0001, 0.003, 7])
def test_percentiles_are_within_five_percent(unit):
    timeline = Timeline()
    for number in range(1, 101):
        timeline.add(1, class_of(number * unit), failed=number % 10 == 0)
    [slot] = timeline.since(1)
    assert (slot.calls, slot.errors) == (100, 10)
    assert (slot.p50, slot.p95) == pytest.approx((50 * unit, 95 * unit), rel=0.05)


def test_old_slots_are_dropped_and_quiet_ones_take_no_room():
    timeline = Timeline()
    for number in range(2, 2001, 2):
        timeline.add(number, class_of(0), failed=False)
    assert [slot.number for slot in timeline.since(1995)] == [2000, 1998, 1996]
    assert len(list(timeline.since(0))) == SLOTS + 1
    assert list(timeline.since(2001)) == []
