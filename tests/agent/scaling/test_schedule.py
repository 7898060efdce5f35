import math
import random
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from agent.functions.scale_settings import parse_schedule
from agent.scaling.schedule import idle_at, last_wake_up


def timeouts(entries, zone="Europe/Paris"):
    day = {"ScaleDownTimeout": [{"Time": time, "Value": value} for time, value in entries.items()]}
    return parse_schedule({"TimeZoneID": zone, "Default": day})


def paris(text):
    return datetime.fromisoformat(f"2025-{text}").replace(tzinfo=ZoneInfo("Europe/Paris")).timestamp()


@pytest.mark.parametrize(
    ("entries", "activity", "idle"),
    [
        ({}, "06-02 10:00", "06-02 10:05"),
        ({"12:00": 60}, "06-02 10:00", "06-02 10:05"),
        ({"12:00": 60}, "06-02 13:00", "06-02 13:01"),
        ({"12:00": 3600}, "06-02 23:30", "06-03 00:00"),
        ({"18:00": 60, "08:00": 3600}, "06-02 03:00", "06-02 03:01"),
        ({"18:00": 60, "08:00": 3600}, "06-02 07:58", "06-02 07:59"),
        ({"18:00": 60, "08:00": 3600}, "06-02 07:59:30", "06-02 08:59:30"),
        ({"00:00": 10 * 86400, "12:00": 20 * 86400}, "06-02 13:00", "06-13 00:00"),
        ({"00:00": 3600, "12:00": 60}, "03-30 01:30", "03-30 03:30"),
        ({"02:30": 3600, "03:00": 60}, "03-30 10:00", "03-30 10:01"),
    ],
)
def test_when_a_function_becomes_idle(entries, activity, idle):
    assert idle_at(timeouts(entries), 300, paris(activity)) == paris(idle)


def test_a_function_that_nothing_woke_was_always_idle():
    schedule = timeouts({"08:00": 60})
    assert idle_at(schedule, 300, last_wake_up(schedule, paris("06-02 10:00"))) == -math.inf


@pytest.mark.parametrize("zone", ["Pacific/Kiritimati", "Etc/GMT+12", "Asia/Kathmandu"])
def test_the_moment_is_the_one_found_by_watching_a_local_clock(zone):
    chance = random.Random(zone)
    for _ in range(50):
        entries = {f"{chance.randrange(24):02}:{n}0": 60 * chance.randrange(900) for n in range(3)}
        now = activity = paris("06-02 00:00") + 60 * chance.randrange(2000)
        while True:
            clock = f"{datetime.fromtimestamp(now, ZoneInfo(zone)):%H:%M}"
            if (
                now - activity
                >= entries[max((time for time in entries if time <= clock), default=max(entries))]
            ):
                break
            now += 60
        assert idle_at(timeouts(entries, zone), 300, activity) == now
