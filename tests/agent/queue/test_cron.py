"""Cron triggers, through restarts and changes of the clocks."""

from datetime import UTC, datetime
from itertools import islice

import pytest
import trio

from agent.errors import UserError
from agent.functions.cron import parse_cron
from tests.agent.queue.rig import EPOCH, Rig, always
from tests.agent.specs import make_spec


def every(schedule, **more):
    return {"triggers": [{"name": "tick", "type": "cron", "schedule": schedule, **more}]}


def minutes(rig):
    return [(run.call.occurrence - EPOCH) / 60 for run in rig.runs]


async def up_for(rig, minutes, schedule="*/10 * * * *"):
    async with rig.running():
        rig.offer(func_yaml=every(schedule))
        await trio.sleep(minutes * 60)


async def test_each_occurrence_runs_once_and_on_time(autojump_clock):
    await up_for(rig := Rig(always(200)), 35)
    assert minutes(rig) == [10, 20, 30]
    assert [run.at for run in rig.runs] == [600, 1200, 1800]


async def test_restarts_neither_repeat_nor_lose_an_occurrence(autojump_clock):
    rig = Rig(always(200))
    for up, down in [(10.001, 0), (1, 25), (5, 0), (10, 0)]:
        await up_for(rig, up)
        await trio.sleep(down * 60)
    assert minutes(rig) == [10, 20, 30, 40, 50]


@pytest.mark.parametrize(("schedule", "expected"), [("*/30 * * * *", [570, 600]), ("0 9,10 * * *", [120])])
async def test_after_a_long_stop_the_last_hours_run_or_else_the_latest(autojump_clock, schedule, expected):
    await up_for(rig := Rig(always(200)), 1, schedule)
    await trio.sleep(604 * 60)
    await up_for(rig, 1, schedule)
    assert minutes(rig) == expected


async def test_a_changed_schedule_starts_from_the_change(autojump_clock):
    await up_for(rig := Rig(always(200)), 25, "0 0 * * *")
    await up_for(rig, 10)
    assert minutes(rig) == [30]


async def test_a_trigger_that_returns_after_its_deletion_has_missed_nothing(autojump_clock):
    async with Rig(always(200)).running() as rig:
        rig.offer(func_yaml=every("*/10 * * * *"))
        await trio.sleep(60)
        rig.offer()
        await trio.sleep(34 * 60)
        rig.offer(func_yaml=every("*/10 * * * *"))
        await trio.sleep(10 * 60)
    assert minutes(rig) == [40]


@pytest.mark.parametrize(
    ("settings", "private"),
    [
        ({}, False),
        ({"DefaultVisibility": "Private"}, True),
        ({"PathsStartWithVisibility": "Private:/"}, True),
    ],
)
async def test_whoever_may_call_the_function_may_report_on_an_occurrence(autojump_clock, settings, private):
    async with Rig(always(202)).running() as rig:
        rig.offer(func_yaml=every("*/10 * * * *"), **settings)
        await trio.sleep(601)
        assert (await rig.queue.find(rig.runs[0].call.id)).private is private


async def test_an_occurrence_waits_out_a_full_disk(autojump_clock):
    async with Rig(always(200)).running() as rig:
        rig.offer(func_yaml=every("*/10 * * * *"))
        await trio.sleep(60)
        rig.database.full = True
        await trio.sleep(25 * 60)
        rig.database.full = False
        await trio.sleep(60)
    assert minutes(rig) == [10, 20]


@pytest.mark.parametrize(
    ("source", "start", "expected"),
    [
        (
            "CRON_TZ=Europe/Paris 30 2 * * *",
            "2027-03-27T00:00",
            ["03-27 01:30", "03-28 01:00", "03-29 00:30"],
        ),
        (
            "CRON_TZ=Europe/Paris 30 2 * * *",
            "2027-10-30T00:00",
            ["10-30 00:30", "10-31 00:30", "11-01 01:30"],
        ),
        (
            "CRON_TZ=Europe/Paris 30 2 * * *",
            "2027-10-31T01:10",
            ["11-01 01:30", "11-02 01:30", "11-03 01:30"],
        ),
        (
            "CRON_TZ=Pacific/Kiritimati @daily",
            "2027-01-01T00:00",
            ["01-01 10:00", "01-02 10:00", "01-03 10:00"],
        ),
    ],
)
def test_a_daily_time_comes_once_a_day_in_its_own_zone(source, start, expected):
    times = parse_cron(source).after(datetime.fromisoformat(start + "Z").timestamp())
    assert [f"{datetime.fromtimestamp(time, UTC):%m-%d %H:%M}" for time in islice(times, 3)] == expected


@pytest.mark.parametrize(
    ("func_yaml", "message"),
    [
        (every("61 * * * *"), "is no schedule"),
        (every("often"), "is no schedule"),
        (every("@daily", timezone="Mars/Olympus"), "is no zone"),
        (every("@daily", timezone="../etc/passwd"), "is no zone"),
    ],
)
def test_a_bad_schedule_is_refused_with_its_line(func_yaml, message):
    with pytest.raises(UserError, match=rf"func.yaml.*\d.*{message}"):
        make_spec(**func_yaml)


async def test_a_trigger_goes_on_when_another_agent_has_deleted_its_mark(autojump_clock):
    async with Rig(always(200)).running() as rig:
        rig.offer(func_yaml=every("*/10 * * * *"))
        await trio.sleep(15 * 60)
        rig.database.execute("DELETE FROM occurrences")
        await trio.sleep(20 * 60)
    assert minutes(rig) == [10, 20, 30]


async def test_a_mark_from_a_clock_that_was_far_ahead_is_reset(autojump_clock, caplog):
    async with Rig(always(200), cron_catch_up=1).running() as rig:
        rig.offer(func_yaml=every("* * * * * *"))
        await trio.sleep(3)
        rig.epoch += 365 * 86400
        await trio.sleep(3)
        rig.epoch = EPOCH
        await trio.sleep(30)
    assert {*range(20, 35)} <= {run.call.occurrence - EPOCH for run in rig.runs}
    assert "in the future" in caplog.text


async def test_such_a_mark_is_reset_at_a_start_too(autojump_clock):
    await up_for(rig := Rig(always(200), epoch=EPOCH + 365 * 86400), 15)
    rig.epoch, rig.runs = EPOCH, []
    await up_for(rig, 10)
    assert minutes(rig) == [20]


async def test_a_small_step_back_runs_no_occurrence_twice(autojump_clock, caplog):
    async with Rig(always(200)).running() as rig:
        rig.offer(func_yaml=every("*/10 * * * *"))
        await trio.sleep(21 * 60)
        rig.epoch -= 15 * 60
        await trio.sleep(25 * 60)
    assert minutes(rig) == [10, 20, 30]
    assert caplog.text.count("the clock has been set back") == 1
