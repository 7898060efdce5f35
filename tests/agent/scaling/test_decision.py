"""Single decisions, and what they say of themselves."""

from math import inf, nan

import msgspec
import pytest

from agent.functions.scale_settings import parse_scale
from agent.scaling.decision import decide
from agent.scaling.policies import History
from agent.scaling.scale_to_zero import Wake
from agent.scaling.triggers import Reading, Triggers
from tests.agent.scaling.simulation import rules
from tests.agent.stores import store_of

AWAKE, IDLE = Wake(1000), Wake(-inf)
TRIGGER = {"Query": "a", "Threshold": 10}
FREE = {"Policies": [{"Type": "Pods", "Value": 99, "PeriodSeconds": 0}]}


def triggered(up=FREE, down=FREE, triggers=(TRIGGER,), **settings):
    return rules({"Triggers": list(triggers), "Behavior": {"ScaleUp": up, "ScaleDown": down}}, **settings)


def policies(*each):
    return {
        "Policies": [{"Type": kind, "Value": value, "PeriodSeconds": period} for kind, value, period in each]
    }


def run(settings, current, values, wake=AWAKE):
    """A decision each second, with each value, or tuple of values, in turn."""
    history, decisions = History(), []
    for now, value in enumerate(values):
        readings = list(map(Reading, settings.scale.triggers, value if isinstance(value, tuple) else [value]))
        decision, history = decide(now, settings, history, current, wake, (), readings)
        decisions.append(decision)
        current = decision.replicas
    return decisions


def counts(*arguments):
    return [decision.replicas for decision in run(*arguments)]


@pytest.mark.parametrize(
    ("metric_type", "query", "threshold", "wish"),
    [
        ("AverageValue", "sum(a)", 20, 5),
        ("AverageValue", "avg(a)", 20, 15),
        ("Value", "sum(a)", 40, 8),
        ("Value", "0.1", 0.1, 3),
        ("Value", "1e-30", 1, 1),
        ("Value", "1e300", 1e-300, 2**31 - 1),
    ],
)
def test_a_trigger_s_wish_with_three_replicas(metric_type, query, threshold, wish):
    scale = parse_scale({"Triggers": [{"MetricType": metric_type, "Query": query, "Threshold": threshold}]})
    (reading,) = Triggers(scale, "f").read(store_of({"a": [100]}), 0)
    assert reading.wish(3) == wish


@pytest.mark.parametrize(
    ("query", "problem"),
    [
        ("none", "no data"),
        ("-1", "negative"),
        ("1 / 0", "infinite"),
        ("a + on () a", "sum them first"),
        ('a{x=~"(?P<${app}>.)"}', "cannot be used"),
    ],
)
def test_a_trigger_says_why_it_has_no_value(query, problem):
    triggers = Triggers(parse_scale({"Triggers": [TRIGGER | {"Query": query}]}), "f.g")
    (reading,) = triggers.read(store_of({'a{x="1"}': [1], 'a{x="2"}': [1]}, "f.g"), 0)
    assert problem in reading.problem


def test_a_function_s_triggers_share_one_budget():
    store = store_of({f'a{{n="{n}"}}': [1] for n in range(3000)})
    for count, problem in (1, False), (16, True):
        readings = Triggers(parse_scale({"Triggers": [TRIGGER] * count}), "f").read(store, 0)
        assert ["reads too much" in str(each.problem) for each in readings] == [problem] * count


@pytest.mark.parametrize(
    ("settings", "current", "wake", "unready", "expected"),
    [
        ({"at_start": 2}, 0, AWAKE, (), (2, 16, "awake", 1000)),
        ({"at_start": 2}, 9, IDLE, (), (0, 16, "idle", None)),
        ({"at_start": 0}, 0, AWAKE, (), (1, 16, "awake", 1000)),
        ({"at_start": 9, "maximum": 4}, 0, AWAKE, (), (4, 4, "awake", 1000)),
        ({"minimum": 3}, 0, AWAKE, (), (3, 16, "awake", None)),
        ({"minimum": 1, "at_start": 2}, 0, IDLE, ("a",), (1, 16, "idle", None)),
        ({"minimum": 1, "at_start": 2}, 1, AWAKE, ("a",), (1, 16, "dependency", None)),
        ({}, 0, AWAKE, ("a",), (0, 0, "dependency", None)),
        ({}, 1, AWAKE, ("a",), (1, 16, "awake", 1000)),
    ],
)
def test_without_triggers_demand_gets_a_floor_and_a_ceiling(settings, current, wake, unready, expected):
    decision, _ = decide(0, rules(**settings), History(), current, wake, unready)
    assert (decision.replicas, decision.ceiling, decision.reason, decision.scale_down_in) == expected


def test_with_no_valid_trigger_the_count_holds_within_its_bounds():
    assert counts(triggered(), 5, [nan, inf, -1], IDLE) == [5, 5, 5]
    assert counts(triggered(maximum=3), 5, [nan]) == [3]
    assert counts(triggered(minimum=7), 5, [nan], IDLE) == [7]
    assert run(triggered(), 1, [nan], IDLE)[0].reason == "missing_data"


def test_with_some_invalid_triggers_the_count_only_rises():
    assert counts(triggered(triggers=[TRIGGER] * 2), 5, [(10, nan), (nan, 80), (10, 20)]) == [5, 8, 2]


def test_zero_needs_both_idleness_and_the_triggers():
    assert counts(triggered(), 3, [0]) == [1]
    assert counts(triggered(), 3, [1, 0, 500], IDLE) == [1, 0, 0]


def test_a_policy_is_a_budget_for_its_period():
    assert counts(triggered(up=policies(("Pods", 4, 3))), 1, [30, 99, 99, 99, 99]) == [3, 5, 5, 7, 9]


def test_up_takes_the_largest_allowance_and_down_the_smallest():
    both = policies(("Pods", 2, 1), ("Percent", 50, 1))
    assert counts(triggered(both, both), 1, [999] * 4) == [3, 5, 8, 12]
    assert counts(triggered(both, both), 8, [0] * 5, IDLE) == [6, 4, 2, 1, 0]


def test_a_spent_policy_stops_the_way_down():
    down = policies(("Pods", 1, 3), ("Percent", 100, 1))
    assert counts(triggered(down=down), 8, [0] * 4) == [7, 7, 7, 6]


def test_a_policy_of_zero_is_passed_over_and_alone_forbids_its_direction():
    assert counts(triggered(down=policies(("Pods", 0, 1), ("Pods", 2, 1))), 8, [0]) == [6]
    (decision,) = run(triggered(down=policies(("Pods", 0, 1))), 8, [0])
    assert (decision.replicas, decision.reason, decision.scale_down_in) == (8, "policy", None)


def test_the_way_up_needs_a_whole_window_of_higher_wishes():
    settings = triggered(up=FREE | {"StabilizationWindowSeconds": 3})
    assert counts(settings, 2, [90, 90, 20, 60, 90, 90, 90]) == [2, 2, 2, 2, 2, 6, 9]


def test_the_window_for_the_way_down_never_raises_the_count():
    settings = triggered(policies(("Pods", 1, 1)), FREE | {"StabilizationWindowSeconds": 3})
    decisions = run(settings, 2, [90, 30, 10, 10, 10])
    assert [decision.replicas for decision in decisions] == [3, 3, 3, 3, 1]
    assert [decision.scale_down_in for decision in decisions] == [None, None, 2, 1, None]


def test_a_lowered_maximum_outranks_window_and_policy():
    (decision,) = run(triggered(down=policies(("Pods", 1, 60)), maximum=4), 9, [10])
    assert (decision.replicas, decision.reason) == (4, "maximum")


def test_a_decision_explains_itself_in_json():
    triggers = [TRIGGER | {"MetricName": "load"}, TRIGGER | {"MetricType": "Value"}]
    decision = run(triggered(policies(("Pods", 4, 15)), triggers=triggers), 1, [(95, nan)] * 2)[-1]
    report = {"threshold": 10, "problem": None}
    assert msgspec.json.decode(msgspec.json.encode(decision)) == {
        "replicas": 5,
        "ceiling": 5,
        "current": 5,
        "reason": "policy",
        "floor": 1,
        "woken_by": "call",
        "woken_for": None,
        "idle_in": 999,
        "scale_down_in": None,
        "waiting_for": [],
        "restraint": {
            "kind": "policy",
            "replicas": 5,
            "seconds_left": 14,
            "policy": {"Type": "Pods", "Value": 4, "PeriodSeconds": 15},
        },
        "triggers": [
            report | {"name": "load", "metric_type": "AverageValue", "value": 95, "wish": 10},
            report
            | {"name": "unnamed", "metric_type": "Value", "value": None, "wish": None, "problem": "no data"},
        ],
    }
