import json

import pytest

from agent.functions.scale_settings import (
    Direction,
    Policy,
    Scale,
    Schedule,
    ignored_keys,
    parse_depends_on,
    parse_scale,
    parse_schedule,
)
from agent.functions.values import InvalidValue

TRIGGER = {"Query": "a", "Threshold": 1}
UP = (Policy("Percent", 100, 15), Policy("Pods", 4, 15))
DOWN = (Policy("Percent", 100, 15),)


@pytest.mark.parametrize(
    "value", [None, " ", "null", "{}", {"ReplicaMax": None, "Triggers": [], "Behavior": {}}]
)
def test_defaults(value):
    scale = parse_scale(value)
    assert scale == Scale()
    assert (scale.behavior.scale_up, scale.behavior.scale_down) == (Direction(0, UP), Direction(300, DOWN))


def test_a_direction_without_a_window_has_none_and_without_policies_has_the_usual():
    given = {"ScaleUp": {"StabilizationWindowSeconds": 9, "Policies": []}, "ScaleDown": {"Policies": [{}]}}
    behavior = parse_scale({"Behavior": given}).behavior
    assert (behavior.scale_up, behavior.scale_down) == (Direction(9, UP), Direction(0, DOWN))


def test_json_text_and_plain_values_are_read_alike():
    plain = {
        "ReplicaMax": "3",
        "ScrapeIntervalMilliseconds": 1000,
        "Triggers": [TRIGGER | {"MetricName": None}, TRIGGER | {"MetricType": "value", "Threshold": "0.5"}],
    }
    scale = parse_scale(plain)
    assert {scale} == {parse_scale(json.dumps(plain))}
    assert (scale.replica_max, scale.scrape_interval_milliseconds) == (3, 1000)
    assert [(each.metric_type, each.threshold) for each in scale.triggers] == [
        ("AverageValue", 1),
        ("Value", 0.5),
    ]


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ("{", "truncated"),
        ("[" * 100_000, "while deserializing"),  # the rest of the wording varies with the Python
        ("[]", "expected a mapping"),
        ({"ReplicaMax": 0}, ">= 1 at ReplicaMax"),
        ({"ScrapeIntervalMilliseconds": 5}, ">= 1000 at ScrapeIntervalMilliseconds"),
        ({"Triggers": [TRIGGER] * 17}, "<= 16 at Triggers"),
        ({"Triggers": [{"Query": "a"}]}, "`Threshold` at Triggers[0]"),
        ({"Triggers": [TRIGGER | {"Threshold": 0}]}, "at Triggers[0].Threshold"),
        ({"Triggers": [TRIGGER | {"Threshold": "nan"}]}, "at Triggers[0].Threshold"),
        ({"Triggers": [TRIGGER | {"Threshold": "inf"}]}, "a finite number as Threshold"),
        ({"Triggers": [TRIGGER | {"MetricType": "Avg"}]}, "AverageValue or Value as MetricType, got 'Avg'"),
        ({"Triggers": [TRIGGER, TRIGGER | {"Query": "topk(1, a)"}]}, "at Triggers[1]"),
        ({"Triggers": [TRIGGER | {"Query": "topk(1, a)"}]}, "topk is not supported"),
        ({"Behavior": {"ScaleUp": {"Policies": [{"Type": "Pod"}]}}}, "'Pod' at Behavior.ScaleUp.Policies[0]"),
        ({"Behavior": {"ScaleDown": {"StabilizationWindowSeconds": -1}}}, "ScaleDown.StabilizationWindow"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_invalid_scale_names_its_key(value, words):
    with pytest.raises(InvalidValue) as caught:
        parse_scale(value)
    assert caught.value.key == ("annotations", "SlimFaas/Scale")
    assert words in caught.value.problem


def test_a_schedule_is_british_unless_it_names_a_zone():
    assert parse_schedule("{}") == Schedule("GB")
    assert parse_schedule({"TimeZoneID": "Asia/Tokyo"}).time_zone_id == "Asia/Tokyo"


@pytest.mark.parametrize(
    "zone",
    ["Paris", "Europe", "", "../UTC", "/UTC", "a\0", "zone.tab", "x" * 300, "a/" * 999 + "a"],
    ids=range(9),
)
def test_an_unknown_zone_is_refused(zone):
    with pytest.raises(InvalidValue, match="SlimFaas/Schedule: expected an IANA zone"):
        parse_schedule({"TimeZoneID": zone})


@pytest.mark.parametrize("time", ["24:00", "8", "08:60", "08:00:00", "8am", ""])
def test_an_invalid_time_is_refused(time):
    with pytest.raises(InvalidValue, match="23:59 as WakeUp"):
        parse_schedule({"Default": {"WakeUp": ["8:5", time]}})
    with pytest.raises(InvalidValue, match=r"as Time, got .* at Default.ScaleDownTimeout\[0\]"):
        parse_schedule({"Default": {"ScaleDownTimeout": [{"Time": time, "Value": 1}]}})


@pytest.mark.parametrize("value", ["a,b.shop", " a , b.shop,a,", '\n["a", "b.shop"]\n', ["a", "b.shop"]])
def test_dependencies_are_a_list_in_any_spelling(value):
    assert parse_depends_on(value) == ("a", "b.shop")


@pytest.mark.parametrize("value", [None, "", " ", "[]", []])
def test_no_dependencies(value):
    assert parse_depends_on(value) == ()


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ("[a, b]", "malformed"),
        ("a b", "between commas"),
        ('"a","b"', "between commas"),
        (["a,b"], "between commas"),
        ([["a"]], "expected text"),
        ({"a": 1}, "expected a list"),
        ([f"f{n}" for n in range(257)], "more than 256"),
    ],
)
def test_invalid_dependencies_name_their_key(value, words):
    with pytest.raises(InvalidValue, match=f"SlimFaas/DependsOn: .*{words}"):
        parse_depends_on(value)


def test_an_unknown_key_gets_a_warning():
    annotations = {
        "SlimFaas/Scale": json.dumps({"Triggers": [TRIGGER | {"metricType": "Value"}]}),
        "SlimFaas/Schedule": {"Monday": {}},
    }
    assert ignored_keys(annotations) == [
        ("SlimFaas/Scale", "metricType in SlimFaas/Scale has no effect. Did you mean 'MetricType'?"),
        ("SlimFaas/Schedule", "Monday in SlimFaas/Schedule has no effect."),
    ]
