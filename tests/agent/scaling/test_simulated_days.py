"""Each configuration in SlimFaas's autoscaling guide, through a day."""

import pytest

from tests.agent.scaling.simulation import Simulation, rules

OWN = '{namespace="${namespace}",job="${app}"}'
RPS = {"MetricType": "AverageValue", "Query": f"sum(rate(http_server_requests_seconds_count{OWN}[1m]))"}
QUEUE = 'slimfaas_function_queue_ready_items{function="${app}"}'
P95 = f"histogram_quantile(0.95, sum by (le) ( rate(http_server_requests_seconds_bucket{OWN}[1m]) ))"
MIDNIGHT = "2025-06-03 00:00"


def behavior(pods):
    up = [
        {"Type": "Percent", "Value": 100, "PeriodSeconds": 15},
        {"Type": "Pods", "Value": pods, "PeriodSeconds": 15},
    ]
    down = [{"Type": "Percent", "Value": 50, "PeriodSeconds": 30}]
    return {
        "ScaleUp": {"StabilizationWindowSeconds": 0, "Policies": up},
        "ScaleDown": {"StabilizationWindowSeconds": 300, "Policies": down},
    }


def schedule(zone, wake_up, timeouts=()):
    entries = [{"Time": time, "Value": value} for time, value in dict(timeouts).items()]
    return {"TimeZoneID": zone, "Default": {"WakeUp": wake_up, "ScaleDownTimeout": entries}}


def test_calls_per_second_with_scale_to_zero():
    day = Simulation(f=rules({"ReplicaMax": 10, "Triggers": [RPS | {"Threshold": 20}]}))
    assert day.run_until("09:00") == 0
    assert day.run_until("12:00", rps=100) == 5
    assert day.run_until("13:00", rps=900) == 10
    assert day.run_until("18:00", rps=30) == 2
    assert day.run_until(MIDNIGHT) == 0
    changes = day.changes["f"]
    assert (changes[0], changes[-1]) == (("09:00:00", 1), ("18:05:50", 0))
    counts = [count for _, count in changes]
    assert counts == sorted(counts[: counts.index(10)]) + sorted(counts[counts.index(10) :], reverse=True)


def test_policies_pace_the_way_up_and_halve_the_way_down_to_zero():
    day = Simulation(
        f=rules({"ReplicaMax": 20, "Triggers": [RPS | {"Threshold": 50}], "Behavior": behavior(4)})
    )
    day.run_until("09:00")
    day.run_until("17:00", rps=100_000)
    day.run_until(MIDNIGHT)
    assert day.changes["f"] == [
        *[("09:00:00", 1), ("09:00:05", 5), ("09:00:20", 10), ("09:00:35", 20)],
        *[("17:05:50", 10), ("17:06:20", 5), ("17:06:50", 2), ("17:07:20", 1), ("17:07:50", 0)],
    ]


def test_of_two_triggers_the_larger_wish_wins():
    triggers = [RPS | {"Threshold": 30}, {"MetricType": "Value", "Query": f"sum({QUEUE})", "Threshold": 200}]
    scale = {"ReplicaMax": 50, "Triggers": triggers, "Behavior": behavior(10)}
    day = Simulation(f=rules(scale, minimum=1, at_start=2, timeout=600))
    assert day.run_until("08:00") == 1
    assert day.run_until("09:00", rps=1) == 2
    assert day.run_until("11:00", rps=300, queued=50) == 10
    assert day.run_until("13:00", rps=300, queued=lambda count: 6000 / count) == 30
    assert day.run_until("14:00", rps=300, queued=1000) == 50
    assert day.run_until("14:09:55") == 2
    assert day.run_until(MIDNIGHT) == 1
    assert day.changes["f"][-1] == ("14:10:00", 1)


def test_a_queue_cannot_wake_a_function_but_keeps_it_from_zero():
    trigger = {"MetricType": "Value", "Query": f"max_over_time({QUEUE}[30s])", "Threshold": 200}
    day = Simulation(f=rules({"Triggers": [trigger]}))
    assert day.run_until("06:00", queued=400) == 0
    assert day.run_until("06:00:10", rps=1, queued=400) == 2
    assert day.run_until("12:00", queued=1) == 1
    assert (day.decisions["f"].reason, day.decisions["f"].woken_by) == ("trigger", None)
    assert day.run_until(MIDNIGHT) == 0
    assert day.changes["f"][-1] == ("12:05:25", 0)


def test_latency_adds_replicas_and_silence_removes_them_all():
    day = Simulation(f=rules({"Triggers": [{"MetricType": "AverageValue", "Query": P95, "Threshold": 0.5}]}))
    assert day.run_until("09:00", rps=5, latency=0.2) == 1
    assert day.run_until("17:00", rps=50, latency=lambda count: 0.8 if count < 4 else 0.4) >= 4
    assert day.changes["f"][-1][0] < "09:10"
    assert day.run_until(MIDNIGHT) == 0


@pytest.mark.parametrize("scale", [None, {"Triggers": []}])
def test_without_triggers_idleness_alone_leads_to_zero(scale):
    day = Simulation(f=rules(scale))
    for start, end in ("10:00", "11:00"), ("11:04", "11:05"), ("23:57", "23:58"):
        day.run_until(start)
        day.run_until(end, rps=1)
    day.run_until("2025-06-03 01:00")
    assert day.changes["f"] == [("10:00:00", 1), ("11:10:00", 0), ("23:57:00", 1), ("00:03:00", 0)]


@pytest.mark.parametrize(
    ("zone", "date", "next_date"),
    [
        ("Europe/Paris", "2025-06-02", "2025-06-03"),
        ("Europe/Paris", "2025-03-30", "2025-03-31"),
        ("Europe/Paris", "2025-10-26", "2025-10-27"),
        ("America/Los_Angeles", "2025-11-02", "2025-11-03"),
        ("Pacific/Kiritimati", "2025-12-31", "2026-01-01"),
    ],
)
def test_business_hours(zone, date, next_date):
    hours = schedule(zone, ["08:30"], {"08:30": 3600, "18:30": 300})
    day = Simulation(f"{date} 00:00", zone, f=rules(schedule=hours, minimum=1, at_start=2))
    for start, end in ("08:00", "08:01"), ("12:00", "12:01"), ("18:00", "18:01"), ("23:57", "23:58"):
        day.run_until(start)
        day.run_until(end, rps=1)
    day.run_until(f"{next_date} 01:00")
    assert day.changes["f"] == [
        *[("08:00:00", 2), ("08:06:00", 1)],  # the night's timeout has carried over
        *[("08:30:00", 2), ("09:30:05", 1)],
        *[("12:00:00", 2), ("13:01:00", 1)],
        *[("18:00:00", 2), ("18:30:05", 1)],  # the shorter timeout begins
        *[("23:57:00", 2), ("00:03:00", 1)],
    ]


def test_a_schedule_wakes_dependencies_first_and_they_stay_while_needed():
    hours = schedule("Europe/Paris", ["08:00", "13:30"], {"08:00": 1800, "19:00": 300})
    f = rules({"ReplicaMax": 10, "Triggers": [], "Behavior": {}}, hours, depends_on=("a", "b"))
    day = Simulation(
        zone="Europe/Paris", f=f, a=rules(depends_on=("c",)), b=rules(timeout=3600), c=rules(at_start=2)
    )
    day.run_until(MIDNIGHT)
    assert day.changes == {
        "c": [("08:00:00", 2), ("08:30:05", 0), ("13:30:00", 2), ("14:00:05", 0)],
        "b": [("08:00:00", 1), ("09:00:05", 0), ("13:30:00", 1), ("14:30:05", 0)],
        "a": [("08:00:05", 1), ("08:30:05", 0), ("13:30:05", 1), ("14:00:05", 0)],
        "f": [("08:00:10", 1), ("08:30:05", 0), ("13:30:10", 1), ("14:00:05", 0)],
    }


def test_a_function_can_wake_with_a_call_to_any_other():
    day = Simulation(f=rules(), eager=rules(wakes_with_any=True, timeout=60), other=rules())
    day.run_until("00:10")
    day.run_until("00:10:05", rps=1)
    assert (day.decisions["eager"].woken_by, day.decisions["eager"].woken_for) == ("any_call", "f")
    day.run_until("00:20")
    assert day.changes == {
        "f": [("00:10:00", 1), ("00:15:05", 0)],
        "eager": [("00:10:00", 1), ("00:11:05", 0)],
        "other": [],
    }


@pytest.mark.parametrize(
    "zone", ["GB", "Asia/Tokyo", "America/Los_Angeles", "Asia/Kathmandu", "Pacific/Kiritimati", "Etc/GMT+12"]
)
def test_wake_ups_are_in_the_function_s_own_zone_and_date(zone):
    day = Simulation(zone=zone, f=rules(schedule=schedule(zone, ["23:58", "8:0", "18:00"])))
    day.run_until(MIDNIGHT)
    assert day.changes["f"] == [
        *[("00:00:00", 1), ("00:03:05", 0)],  # yesterday's last
        *[("08:00:00", 1), ("08:05:05", 0), ("18:00:00", 1), ("18:05:05", 0), ("23:58:00", 1)],
    ]


@pytest.mark.parametrize(
    ("zone", "date", "time", "happens"),
    [
        ("Europe/Paris", "2025-03-30", "02:30", "03:30:00"),
        ("Europe/Paris", "2025-10-26", "02:30", "02:30:00"),
        ("America/Santiago", "2025-09-07", "00:15", "01:15:00"),
        ("Australia/Lord_Howe", "2025-10-05", "02:10", "02:40:00"),
    ],
)
def test_a_wake_up_happens_once_on_the_day_that_the_clocks_change(zone, date, time, happens):
    day = Simulation(f"{date} 00:00", zone, f=rules(schedule=schedule(zone, [time, "08:30"])))
    day.run_until("23:59")
    assert [time for time, count in day.changes["f"] if count] == [happens, "08:30:00"]
