"""What holds for any settings and any load. Each seed makes up one of each."""

import math
import random

import pytest

from agent.scaling.decision import decide
from agent.scaling.policies import History
from agent.scaling.scale_to_zero import Wake
from agent.scaling.triggers import Reading
from tests.agent.scaling.simulation import rules


def any_rules(chance, triggers):
    def direction():
        policies = [
            {"Type": kind, "Value": chance.randint(1, most), "PeriodSeconds": chance.choice([0, 1, 4, 9])}
            for kind, most in chance.choices([("Pods", 5), ("Percent", 150)], k=chance.randint(1, 3))
        ]
        return {"StabilizationWindowSeconds": chance.choice([0, 3, 20]), "Policies": policies}

    maximum = chance.randint(2, 40)
    scale = {"Triggers": triggers, "Behavior": {"ScaleUp": direction(), "ScaleDown": direction()}}
    return rules(scale, minimum=chance.choice([0, 0, 1, 2]), maximum=maximum, at_start=chance.randrange(5))


def any_trigger(metric_type):
    return {"MetricType": metric_type, "Query": "a", "Threshold": 10}


@pytest.fixture(scope="module")
def runs():
    """For each seed, its settings and a decision for each second."""
    runs = []
    for seed in range(150):
        chance = random.Random(seed)
        settings = any_rules(
            chance, [any_trigger(kind) for kind in chance.choices(["Value", "AverageValue"], k=2)]
        )
        history, current, decisions, awake, values = History(), settings.minimum, [], True, [0, 0]
        for now in range(200):
            awake ^= chance.random() < 0.05
            if chance.random() < 0.2:
                choices = [0, 0, 0, chance.uniform(0, 12), chance.uniform(0, 400), math.nan]
                values = chance.choices(choices, k=2)
            readings = list(map(Reading, settings.scale.triggers, values))
            decision, history = decide(
                now, settings, history, current, Wake(now if awake else -1), (), readings
            )
            assert max(map(len, history)) <= settings.maximum + 1
            decisions.append(decision)
            current = decision.replicas
        runs.append((settings, decisions))
    return runs


def moves(runs):
    """Each change that the triggers made, with the decisions since the function left zero."""
    found = []
    for settings, decisions in runs:
        past = []
        for decision in decisions:
            past = [*past, decision] if decision.current else []
            if decision.replicas < decision.current or decision.replicas > max(
                decision.current, decision.floor
            ):
                found.append((settings.scale.behavior, decision, past))
    assert len(found) > 1000
    return found


def test_the_count_stays_within_bounds(runs):
    for settings, decisions in runs:
        for decision in decisions:
            assert settings.minimum <= decision.replicas == decision.ceiling <= settings.maximum
            assert not decision.woken_by or decision.replicas >= min(settings.at_start, settings.maximum)


def test_metrics_never_leave_zero(runs):
    tempted = [
        decision
        for _, decisions in runs
        for decision in decisions
        if not decision.current and any(report.value for report in decision.triggers)
    ]
    assert len(tempted) > 100
    assert all(each.replicas == (each.floor if each.woken_by else 0) for each in tempted)


def test_no_move_goes_beyond_a_policy(runs):
    for behavior, decision, past in moves(runs):
        rising = decision.replicas > decision.current
        allowed = [
            all(
                (decision.replicas - before.current) * (1 if rising else -1)
                <= (policy.value if policy.type == "Pods" else math.ceil(before.current * policy.value / 100))
                for before in past[-max(1, policy.period_seconds) :]
            )
            for policy in (behavior.scale_up if rising else behavior.scale_down).policies
        ]
        assert any(allowed) if rising else all(allowed)


def test_no_move_down_goes_below_a_wish_in_its_window_or_lacks_data(runs):
    for behavior, decision, past in moves(runs):
        if decision.replicas < decision.current:
            recent = past[-max(1, behavior.scale_down.stabilization_window_seconds) :]
            assert decision.replicas >= max(report.wish or 0 for each in recent for report in each.triggers)
            assert not any(report.problem for report in decision.triggers)


@pytest.mark.parametrize(
    ("metric_type", "shared", "per_replica"),
    [("AverageValue", False, False), ("AverageValue", True, True), ("Value", True, False)],
    ids=["a total", "an average", "a value that replicas share"],
)
def test_steady_load_settles_on_the_count_that_it_needs(metric_type, shared, per_replica):
    for seed in range(40):
        chance = random.Random(seed)
        settings, load = any_rules(chance, [any_trigger(metric_type)]), chance.randint(1, 300)
        needed = min(max(math.ceil(load / 10), settings.awake_floor), settings.maximum)
        history, counts = History(), [chance.randint(1, settings.maximum)]
        for now in range(450):
            reading = Reading(settings.scale.triggers[0], load / counts[-1] if shared else load, per_replica)
            decision, history = decide(now, settings, history, counts[-1], Wake(now), (), [reading])
            counts.append(decision.replicas)
        assert counts[-50:] == [needed] * 50, seed
        assert counts == sorted(counts, reverse=counts[0] > needed), seed
