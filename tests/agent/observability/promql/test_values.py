"""What queries evaluate to, above all where that is not what Prometheus would say."""

from math import inf, nan

import pytest

from agent.observability.metrics.samples import SampleStore
from agent.observability.promql import QueryError, compile_query
from tests.agent.stores import scrape, store_of

OWN = '{namespace="${namespace}",job="${app}"}'
COUNT = 'http_server_requests_seconds_count{namespace="default", job="fibonacci"}'
BUCKET = 'http_server_requests_seconds_bucket{namespace="default", job="fibonacci"}'
READY = 'slimfaas_function_queue_ready_items{function="fibonacci"}'


def about(number):
    return pytest.approx(number, nan_ok=True)


@pytest.fixture(scope="module")
def fibonacci():
    """Two replicas that take 10 and 30 calls a second, of which a tenth last from 0.1 to 0.5 s."""
    store = SampleStore()
    for now in range(0, 121, 5):
        for pod, calls in ("a", 10 * now), ("b", 30 * now):
            lines = [f"http_server_requests_seconds_count {calls}"]
            for bound, share in ("0.1", 0.9), ("0.5", 1), ("+Inf", 1):
                lines.append(f'http_server_requests_seconds_bucket{{le="{bound}"}} {calls * share}')
            scrape(store, now, "\n".join(lines), "fibonacci", pod)
        scrape(store, now, f"slimfaas_function_queue_ready_items {490 - now}", "fibonacci", None)
        scrape(store, now, f"http_server_requests_seconds_count {now}", "other", None)
    return store


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        (COUNT, 4800),
        (f"max_over_time({READY}[30s])", 400),
        (f"max_over_time({READY}[30s]) / 100", 4),
        (f"rate({COUNT}[1m])", 40),
        (f"sum(rate({COUNT}[1m]))", 40),
        (f"max( rate({COUNT}[1m]) )", 30),
        (f"min(rate({COUNT}[15s]))", 10),
        (f"avg(rate({COUNT}[1h]))", 20),
        (f"sum by (le) ( rate({BUCKET}[1m]) )", 116),
        (f"histogram_quantile(\n0.95,\nsum by (le) (\nrate({BUCKET}[1m])\n)\n)", 0.3),
        (f"histogram_quantile(0.95, rate({BUCKET}[1m]))", 0.3),
        (f"sum(rate(http_server_requests_seconds_count{OWN}[1m]))", 40),
        (
            f"histogram_quantile(0.95, sum by (le) ( rate(http_server_requests_seconds_bucket{OWN}[1m]) ))",
            0.3,
        ),
        ('max_over_time(slimfaas_function_queue_ready_items{function="${app}"}[30s])', 400),
        ('sum(slimfaas_function_queue_ready_items{function="${app}"})', 370),
        ('max_over_time(some_new_metric{function="fibonacci"}[30s])', nan),
        (f"max_over_time({READY}[30s]) / rate({COUNT}[1m])", 10),
        (f"max(rate({COUNT}[1m]), {READY} / 10, absent_metric)", 40),
    ],
)
def test_the_queries_of_slimfaas_s_guide(fibonacci, query, expected):
    assert compile_query(query, "fibonacci").evaluate(fibonacci, 120) == about(expected)


@pytest.mark.parametrize(
    ("app", "matchers", "expected"),
    [("other", "", 1), ("other", 'job="fibonacci"', 40), ("other", 'job=~".+"', 41), (None, "", 41)],
)
def test_a_selector_sees_its_own_function_unless_it_names_others(fibonacci, app, matchers, expected):
    query = compile_query(f"rate(http_server_requests_seconds_count{{{matchers}}}[1m])", app)
    assert query.evaluate(fibonacci, 120) == about(expected)


STORE = store_of(
    {
        'g{x="a"}': [9, 1, 2],
        'g{x="b",y="é,\\""}': [3, 5, 4],
        "restarted": [100, 110, 5, 15],
        "single": [7],
        'idle{le="1"}': [5, 5],
        'idle{le="+Inf"}': [5, 5],
        'torn{le="1"}': [6],
        'torn{le="2"}': [4],
        'torn{le="3"}': [10],
        'torn{le="+Inf"}': [10],
    }
)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        # Several series become one number.
        ("g", 6),
        ("max_over_time(g[1m])", 9),
        ("max_over_time(g[1m]) * 2 + 1", 19),
        ("sum(max_over_time(g[1m]))", 14),
        ("avg by (x) (g)", 3),
        # Numbers and several arguments in aggregations.
        ("sum(1 + 2)", 3),
        ("min(g, 5, 7)", 5),
        ("max(0 / 0, 1)", 1),
        ("max(min(g, 2), sum by (x, max) (g{x='a', x!='b'}) - 1, avg(1))", 2),
        ("max(none, none)", nan),
        # Counters.
        ("increase(restarted[30s])", 25),
        ("increase(restarted[29s])", 15),
        ("rate(restarted[1h])", 25 / 30),
        ("irate(restarted[1m])", 1),
        ("rate(single[1m])", nan),
        ("predict_linear(restarted[10s], 60)", 75),
        # Histograms.
        ("histogram_quantile(0.9, rate(idle[1m]))", 0),
        ("histogram_quantile(0.9, rate(none[1m]))", nan),
        ("histogram_quantile(0.8, torn)", 2.5),
        ("histogram_quantile(0.8, torn{le='+Inf'})", nan),
        # Matchers.
        ('g{y=""}', 2),
        ('g{y="\\u00e9,\\""}', 4),
        ('g{y=~".,."}', 4),
        ('g{x!~"a|c"}', 4),
        ('g{"x"!="b"}', 2),
        # Operators.
        ("g > 3", 4),
        ("g > 4", nan),
        ("count(g > 4) or vector(0)", 0),
        ("g * g", 20),
        ("g / sum(g)", 1),
        ("g / on (x) sum(g)", nan),
        ("g / none", nan),
        ("sum(none)", nan),
        ("1 / 0", inf),
        ("10 ^ 1000", inf),
    ],
)
def test_values(query, expected):
    assert compile_query(query).evaluate(STORE, 0) == about(expected)


@pytest.mark.parametrize(("now", "expected"), [(-21, nan), (-15, 9), (0, 2), (14.9, 2), (15, nan)])
def test_a_selector_looks_back_three_intervals_and_never_ahead(now, expected):
    assert compile_query('g{x="a"}').evaluate(STORE, now) == about(expected)


def test_the_calls_of_a_replica_that_left_are_not_counted_twice():
    store, query = SampleStore(), compile_query("sum(rate(calls[1m]))")
    for now in range(0, 61, 5):
        scrape(store, now, f"calls {50 * now}", pod="stays")
        scrape(store, now, f"calls {50 * now}", pod="leaves")
    store.end(60, "f", "leaves")
    for now in range(65, 130, 5):
        scrape(store, now, f"calls {100 * now - 3000}", pod="stays")
        assert query.evaluate(store, now) == about(100)


@pytest.mark.parametrize("query", ["g + on () single", "single + on () g"])
def test_an_ambiguous_match_is_an_error(query):
    with pytest.raises(QueryError, match="sum them first"):
        compile_query(query).evaluate(STORE, 0)


@pytest.mark.parametrize(
    "query",
    [
        " + ".join(["stddev_over_time(wide[30m])"] * 30),
        "wide" + " + 1" * 99,
        'wide{n=~"(.*1.{200})+"}',
    ],
    ids=["samples", "steps", "pattern"],
)
def test_a_query_that_would_take_long_is_stopped(query):
    store = store_of({f'wide{{n="{n:0500}"}}': [1] * 20 for n in range(400)})
    assert compile_query("stddev_over_time(wide[30m]) + 1").evaluate(store, 0) == 400
    with pytest.raises(QueryError, match="reads too much"):
        compile_query(query).evaluate(store, 0)


def test_a_pattern_that_would_backtrack_for_ever_ends():
    store = store_of({'a{x="' + "a" * 900 + '"}': [1]})
    assert compile_query('a{x!~"(a+)+b"}').evaluate(store, 0) == 1
