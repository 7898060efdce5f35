"""Whatever a func.yaml or an annotation holds, the outcome is a function, or an error that says where."""

import json
from pathlib import Path

import msgspec
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from agent.errors import UserError
from agent.functions.func_yaml import NO_APP_FILE, parse_function
from agent.functions.options import parse_options
from agent.functions.slimfaas_annotations import ignored_annotations, parse_slimfaas
from agent.functions.yaml_document import Document
from agent.scaling.function_settings import Rules
from agent.scaling.scale_to_zero import wake_reasons

seeded = settings(
    derandomize=True, max_examples=400, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

ANNOTATIONS = {
    "SlimFaas/ReplicasMin": 1,
    "SlimFaas/Function": True,
    "SlimFaas/TimeoutSecondBeforeSetReplicasMin": 5,
    "SlimFaas/DependsOn": ["a", "b"],
    "SlimFaas/DefaultVisibility": "Private",
    "SlimFaas/PathsStartWithVisibility": "Private:/a,/b",
    "SlimFaas/SubscribeEvents": ["Public:a"],
    "SlimFaas/Configuration": {
        "DefaultSync": {"HttpTimeout": 5},
        "DefaultAsync": {"TimeoutRetries": [1], "HttpStatusRetries": [500]},
    },
    "SlimFaas/Schedule": {
        "TimeZoneID": "Europe/Paris",
        "Default": {"WakeUp": ["07:00"], "ScaleDownTimeout": [{"Time": "08:00", "Value": 5}]},
    },
    "SlimFaas/Scale": {
        "ReplicaMax": 5,
        "Triggers": [{"Query": "sum(x)", "Threshold": 1, "MetricType": "Value", "MetricName": "x"}],
        "Behavior": {"ScaleUp": {"Policies": [{"Type": "Pods", "Value": 1, "PeriodSeconds": 5}]}},
    },
    "prometheus.io/scrape": "true",
    "prometheus.io/port": 80,
    "prometheus.io/path": "/m",
    "slimfn/command": ["node", "f.js"],
    "slimfn/secrets": {"A": {"file": "~/a"}},
    "slimfn/volumes": ["./a:/a:ro"],
    "slimfn/cpus": 0.5,
}
FUNC_YAML = {
    "name": "f",
    "memory": 128,
    "timeout": 5,
    "idle_timeout": 5,
    "version": "1",
    "build": ["make"],
    "entrypoint": "a b",
    "max_replicas": 2,
    "secrets": {"A": {"file": "a"}},
    "volumes": ["./a:/a"],
    "config": {"A": "b"},
    "triggers": [{"source": "/a/{b}", "name": "t"}, {"schedule": "* * * * *", "timezone": "UTC"}],
    "annotations": {"SlimFaas/ReplicasMin": 1, "other": {"a": [1]}},
}
TEXT = """\
name: f
timeout: 5
config: &shared
  A: "b\\n"
  B: |
    text
annotations:
  <<: *shared
  SlimFaas/Scale: {ReplicaMax: 2}
triggers:
- {source: /a, name: 't'}
"""

ODD_TEXT = [*" \0\né²٣[{'/:,*", "", "nan", "inf", "-1", "1e999", "~x/", "..", "{a}", "*/0", '"\\ud800"']
ODD_TEXT += ["9" * 5000, "[" * 2000]
ODD_VALUES = [
    None,
    True,
    0,
    -1,
    0.5,
    1e308,
    2**31,
    2**64,
    10**400,
    [],
    {},
    [None],
    [[]],
    {"": None},
    *ODD_TEXT,
]
SYNTAX = [*"\n\t :-?[]{}&*!|>'\"%#,\\\0\x85\ufeff", "<<", "---", "!!binary ", "*shared", "\\ud800"]
SYNTAX += ["\\UFFFFFFFF", "\\U00110000", "%YAML ", "%TAG ", "%FF", "9" * 5000]


def variants(value):
    """The value with one thing in it changed, in every way."""
    yield from ODD_VALUES
    if isinstance(value, str):
        for odd in ODD_TEXT:
            yield from (value + odd, odd + value, value[:1] + odd + value[1:])
    elif isinstance(value, list):
        for place, item in enumerate(value):
            yield from ([*value[:place], new, *value[place + 1 :]] for new in variants(item))
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from (value | {key: new} for new in variants(item))
            yield from ({odd if k == key else k: v for k, v in value.items()} for odd in ODD_TEXT)


def use(text, name="func.yaml"):
    """As far as the agent's own loops would take it, since an error in one of those ends the agent."""
    try:
        spec = parse_function(Document(Path(name), text), NO_APP_FILE, Path("/f"), lambda _: None)
    except UserError as error:
        return str(error)
    msgspec.json.encode([spec.fn, spec.triggers])
    assert all("\0" not in key + value for key, value in spec.environment().items())
    assert 0 < spec.clocks().run < float("inf")
    wake_reasons(1.8e9, {"f": Rules.of(spec, ())}, {"f": 1.8e9})
    return None


def test_the_samples_are_valid():
    assert [use(json.dumps(FUNC_YAML)), use(json.dumps({"annotations": ANNOTATIONS})), use(TEXT)] == [
        None
    ] * 3


@pytest.mark.parametrize("key", FUNC_YAML)
def test_any_value_in_func_yaml(key):
    for value in variants(FUNC_YAML[key]):
        problem = use(json.dumps({key: value}))
        assert problem is None or problem.startswith(("func.yaml", "/f")), value


@pytest.mark.parametrize("key", ANNOTATIONS)
def test_any_value_of_an_annotation_plain_or_as_text(key):
    for value in variants(ANNOTATIONS[key]):
        for spelling in value, json.dumps(value):
            annotations = {"prometheus.io/scrape": "true", key: spelling}
            try:
                ignored_annotations(annotations)
                parse_options(annotations)
                parse_slimfaas(annotations)
            except UserError as error:
                assert key in str(error)  # noqa: PT017
            else:
                use(json.dumps({"annotations": annotations}))


@seeded
@given(st.lists(st.tuples(st.integers(0, len(TEXT)), st.integers(0, 5), st.sampled_from(SYNTAX)), max_size=4))
@example([(TEXT.index("b\\n"), 0, "\\UFFFFFFFF")])
@example([(TEXT.index("b\\n"), 0, "\\U00110000")])
@example([(0, 0, "%YAML 1." + "9" * 5000 + "\n---\n")])
def test_any_edit_of_the_text(edits):
    text = TEXT
    for place, removed, added in edits:
        text = text[:place] + added + text[place + removed :]
    problem = use(text)
    assert problem is None or problem.startswith(("func.yaml", "/f"))
