"""W3C trace context: passed on untouched, or continued by spans that a collector receives."""

import secrets
import subprocess
import sys

import pytest

from integration.harness import Agent, slimfaas, unique, wait_until, worker, write_function
from integration.harness.collector import Collector
from integration.harness.workers import bridge, wait_until_bridged

PARENT, STATE = "b7ad6b7169203331", "acme=1,other=2"


def new_trace(flags="01"):
    trace = secrets.token_hex(16)
    return trace, {"traceparent": f"00-{trace}-{PARENT}-{flags}", "tracestate": STATE}


def probe(folder, name):
    retries = {"DefaultAsync": {"TimeoutRetries": [0.01]}}
    triggers = [{"name": name, "type": "http", "source": f"/{name}"}]
    settings = slimfaas(SubscribeEvents=f"{name}-news", Configuration=retries)
    return write_function(folder / name, annotations=settings, triggers=triggers)


def start_all(folder, env=None):
    """An agent with the functions f and g, and a bridge with b."""
    with (
        Agent(probe(folder, "f"), probe(folder, "g"), workers=True, env=env) as agent,
        bridge(agent.ws_url, probe(folder, "b"), env=env) as bridged,
    ):
        wait_until_bridged(agent, "b")
        yield agent, bridged


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    yield from start_all(tmp_path_factory.mktemp("plain"))


@pytest.fixture(scope="module")
def collector():
    with Collector() as collector:
        yield collector


@pytest.fixture(scope="module")
def traced(tmp_path_factory, collector):
    yield from start_all(tmp_path_factory.mktemp("traced"), collector.env)


def send(programs, path, headers, query=""):
    """Make a call, and return a function that gives the traceparent and tracestate of each of its runs."""
    agent, bridged = programs
    mark = unique("mark")
    assert agent.http.post(f"{path}?act=trace{query}", headers=headers, content=mark).is_success
    program = bridged if "/b" in path else agent
    return lambda runs=1: [tuple(line.split()[-2:]) for line in program.wait_for_lines(runs, "trace", mark)]


ROUTES = ["/function/{}", "/async-function/{}", "/publish-event/{}-news"]


@pytest.mark.parametrize(
    "path", [route.format(name) for route in ROUTES for name in "fb"] + ["/t/default/f", ""]
)
def test_with_no_exporter_the_context_arrives_as_it_was_sent(plain, path):
    _, headers = new_trace()
    assert send(plain, path or plain[0].invoke_path("f"), headers)() == [(headers["traceparent"], STATE)]


def test_the_official_client_gets_the_context(plain, run):
    agent, (_, headers) = plain[0], new_trace()
    program = run(worker(agent.ws_url, client="official", subscribe_events=["w-news"]))
    wait_until_bridged(agent, "w")
    assert agent.call("w", headers=headers).json()["headers"]["traceparent"] == [headers["traceparent"]]
    program.wait_for_line("headers of", agent.enqueue("w", headers=headers), *headers.values())
    agent.http.post("/publish-event/w-news", headers=headers)
    program.wait_for_line("headers of w-news", *headers.values())


@pytest.mark.parametrize(("helper", "target"), [("enqueue", "g"), ("publish", "g-news")])
def test_a_function_that_hands_work_on_carries_on_its_trace(plain, helper, target):
    agent, (_, headers) = plain[0], new_trace()
    arguments = {
        "event" if helper == "publish" else "function": target,
        "path": "/?act=trace",
        "body": helper,
    }
    agent.call(f"f?act=ask&helper={helper}", headers=headers, json=arguments)
    agent.wait_for_line(f"trace {helper}", *headers.values())


def test_a_function_that_calls_another_carries_on_its_trace_unless_it_names_one(plain):
    def seen_by_g(headers, own=()):
        arguments = {"function": "g", "headers": own}
        response = plain[0].call("f?act=ask&helper=call", headers=headers, json=arguments)
        return {
            name: values for name, values in response.json()["answer"]["headers"].items() if "trace" in name
        }

    _, headers = new_trace()
    assert seen_by_g(headers) == {name: [value] for name, value in headers.items()}
    assert seen_by_g({"tracestate": STATE}) == {}
    assert seen_by_g(headers, own={"Traceparent": "own"}) == {"traceparent": ["own"]}


def test_a_call_has_a_span_that_is_its_handlers_parent(traced, collector):
    agent, (trace, headers) = traced[0], new_trace()
    first, _ = (agent.call("f/a?secret=1", headers=headers).json() for _ in range(2))
    cold, warm = collector.wait_for(2, trace)
    assert (cold.service, cold.name, cold.kind, cold.parent, cold.error) == (
        "slimfn",
        "call f",
        "SERVER",
        PARENT,
        None,
    )
    assert first["headers"]["traceparent"] == [f"00-{trace}-{cold.id}-01"]
    assert first["headers"]["tracestate"] == [STATE]
    assert cold.attributes.pop("slimfn.wait_seconds") > 0
    assert cold.attributes == {
        "faas.name": "f",
        "faas.invocation_id": first["call_id"],
        "faas.trigger": "http",
        "faas.coldstart": True,
        "http.request.method": "POST",
        "http.response.status_code": 200,
        "url.path": "/a",
    }
    assert warm.attributes["faas.coldstart"] is False


def test_a_failure_is_on_its_span(traced, collector):
    trace, headers = new_trace()
    response = traced[0].call("g?act=fail", headers=headers)
    [span] = collector.wait_for(1, trace)
    assert (span.error, span.attributes["http.response.status_code"]) == (response.json()["message"], 502)


@pytest.mark.parametrize("headers", [{}, {"traceparent": "nonsense", "tracestate": STATE}])
def test_each_try_is_a_child_of_the_enqueueing_which_starts_a_trace_if_need_be(traced, collector, headers):
    seen = send(traced, "/async-function/g", headers, "&failures=1")(2)
    trace = seen[0][0].split("-")[1]
    enqueue, *tries = collector.wait_for(3, trace)
    assert (enqueue.name, enqueue.kind, enqueue.parent) == ("enqueue g", "PRODUCER", "")
    assert [(s.name, s.parent, s.attributes["slimfn.try"], s.error) for s in tries] == [
        ("try g", enqueue.id, 1, ""),
        ("try g", enqueue.id, 2, None),
    ]
    assert [(parent.split("-")[2], state) for parent, state in seen] == [(s.id, "None") for s in tries]


@pytest.mark.parametrize(
    ("route", "ours", "bridges"),
    [
        (ROUTES[0], ["call b"], "call b"),
        (ROUTES[1], ["enqueue b", "try b"], "try b"),
        (ROUTES[2], ["publish b"], "deliver b"),
    ],
)
def test_the_bridge_adds_its_span_below_the_agents(traced, collector, route, ours, bridges):
    trace, headers = new_trace()
    seen = send(traced, route.format("b"), headers)()
    spans = collector.wait_for(len(ours) + 1, trace)
    assert [(s.service, s.name) for s in spans] == [
        *(("slimfn", n) for n in ours),
        ("slimfn-bridge", bridges),
    ]
    assert [s.parent for s in spans] == [PARENT, *(s.id for s in spans[:-1])]
    assert seen == [(f"00-{trace}-{spans[-1].id}-01", STATE)]


def test_a_call_from_a_function_is_a_child_of_that_functions_call(traced, collector):
    trace, headers = new_trace()
    traced[0].call("g?act=ask&helper=call", headers=headers, json={"function": "b"})
    outer, inner, _ = collector.wait_for(3, trace)
    assert (outer.name, inner.name, inner.parent) == ("call g", "call b", outer.id)


def test_a_trace_that_the_caller_does_not_sample_is_passed_on_and_not_exported(traced, collector):
    unsampled, headers = new_trace("00")
    [(parent, _)] = send(traced, "/function/g", headers | {"tracestate": "not valid"})()
    assert (parent.split("-")[1], parent[-2:]) == (unsampled, "00")
    later, headers = new_trace()
    send(traced, "/function/g", headers)()
    collector.wait_for(1, later)
    assert unsampled not in [span.trace for span in collector.spans]
    assert not traced[0].lines("not valid")


def test_the_last_spans_leave_at_shutdown_as_the_variables_say(tmp_path):
    with Collector() as collector:
        env = {"OTEL_BSP_SCHEDULE_DELAY": "3600000", "OTEL_SERVICE_NAME": "edge"}
        with Agent(
            probe(tmp_path, "f"), env=collector.env | env | {"OTEL_EXPORTER_OTLP_HEADERS": "key=k"}
        ) as agent:
            agent.call("f")
            assert not collector.spans
        assert [span.service for span in collector.spans] == ["edge"]
        assert [(path, headers["key"]) for path, headers in collector.requests] == [("/v1/traces", "k")]


def test_a_collector_that_hangs_holds_up_neither_calls_nor_the_exit(tmp_path):
    env = {
        "OTEL_EXPORTER_OTLP_TIMEOUT": "3600",
        "OTEL_BSP_MAX_QUEUE_SIZE": "2",
        "OTEL_BSP_MAX_EXPORT_BATCH_SIZE": "1",
    }
    with Collector() as collector, Agent(probe(tmp_path, "f"), env=collector.env | env) as agent:
        collector.answering.clear()
        agent.call("f")
        wait_until(lambda: collector.requests, "an export")
        assert [agent.call("f").status_code for _ in range(5)] == [200] * 5
        agent.process.terminate()
        assert agent.wait_for_exit() == 0
        assert agent.lines("warning: the last spans are lost")


def test_unless_it_is_asked_for_the_sdk_is_not_imported():
    code = """
import sys, agent.app, agent.bridge.service, agent.cli.log_setup
with agent.cli.log_setup.reporting("slimfn", "info", "text"):
    print(*sys.modules)
"""
    modules = subprocess.check_output([sys.executable, "-c", code], text=True, env={})
    assert "agent.observability.traces.export" in modules
    assert "opentelemetry" not in modules
