"""What a query may say, and how it is refused."""

import random
import subprocess
import sys
from contextlib import suppress

import pytest

from agent.observability.metrics.samples import SampleStore
from agent.observability.promql import QueryError, check_query, compile_query
from agent.observability.promql.compiler import Compiler
from agent.observability.promql.text import Masked
from tests.agent.stores import scrape, store_of


@pytest.mark.parametrize(
    ("query", "named"),
    [
        (" ", "query is required"),
        ("topk(3, a)", "the aggregation topk"),
        ("quantile(0.5, a)", "the aggregation quantile"),
        ('label_replace(a, "x", "$1", "y", "(.*)")', "the function label_replace"),
        ("rat(a[1m])", "the function rat is not supported in a query. Did you mean 'rate'?"),
        ("rate(sum(a)[5m:1m])", "a subquery"),
        ("a[5m:1m]", "a subquery"),
        ("a[1m]", "a range on its own"),
        ("a offset 5m", "offset"),
        ("rate(a[1m] offset 5m)", "offset"),
        ("a OFFSET 1e300", "offset"),
        ("rate(a[1e300])", "the range .1e300.; expected one such as"),
        ("rate(a[1e300", "the range .1e300."),
        ("rate(a[18446744073709551615s1ms])", "expected one such as"),
        ("a[1e300:1]", "a subquery"),
        ("a @ 100", "the @ modifier"),
        ("a * on (x) group_left b", "group_left"),
        ("a * on (x) group_right b", "group_right"),
        ("a + fill(0) b", "fill"),
        ("a atan2 b", "atan2"),
        ('"a"', "text outside a label matcher"),
        ('{job="f"}', "without one plain metric name"),
        ('{__name__=~"a.*"}', "without one plain metric name"),
        ('a{x="1" or y="2"}', "`or` between label matchers"),
        ("sum by (__name__) (a)", "grouping by __name__"),
        ("sum(a, b)", "only min and max take several arguments"),
        ("max by (x) (a, b)", "only min and max take several arguments"),
        ("sum(a", "not valid PromQL"),
        ("a b", "check its brackets"),
        ("rate(a)", "expected type matrix"),
        ("rate(a[999999999y])", "too long"),
        ('a{x="1}', "quote at character 5"),
        (r'a{x=~"a\.b"}', "write two"),
        (r'a{x="\ud800"}', "unknown escape"),
        ('a{x="\ud800"}', "not valid Unicode"),
        ('a{x=~"(a"}', "missing \\)"),
        (r'a{x=~"(a)\\1"}', "cannot be used"),
        (r'a{x=~"\\pL{200}"}', "too large"),
        ("${app}_total", "only inside quotes"),
        ('a{x="${name}"}', "unknown variable"),
        ("max(a + __argument_end__)", "reserved"),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(query, named):
    with pytest.raises(QueryError, match=named):
        check_query(query)


@pytest.mark.parametrize(
    ("query", "limit"),
    [
        ("a" * 4097, "longer than 4096 bytes"),
        ('a{x="' + "é" * 2046 + '"}', "longer than 4096 bytes"),
        ("(" * 2000 + "a" + ")" * 2000, "nested more than 32"),
        (")" * 1000 + "(" * 1000, "nested more than 32"),
        ('# "\n' + "(" * 1000 + '# "', "nested more than 32"),
        ("-" * 4000 + "a", "more than 100 operators"),
        ("a" + "^a" * 2000, "more than 100 operators"),
        ("a" + " OR a" * 800, "more than 100 operators"),
        ("a" + "[1m]" * 800, "more than 100 operators"),
        ("a{" + 'x="",' * 101 + "}", "more than 100 label matchers"),
        ("a{x=~`" + r"\PL" * 33 + "`}", "more than 32 Unicode classes"),
        ("a{" + "x=~`a{0,9}b{0,9}c{9}`," * 11 + "}", "and counted repeats"),
        ("a{" + 'x=~"a.",' * 17 + "}", "more than 16 regular expressions"),
    ],
    ids=range(13),
)
def test_a_query_beyond_a_limit_is_refused(query, limit):
    with pytest.raises(QueryError, match=limit):
        check_query(query)


def test_a_panic_in_the_parser_is_a_refusal():
    unchecked = Masked(["rate(a[1e300])"], [])
    with pytest.raises(QueryError, match=r"cannot be parsed|not valid PromQL"):
        Compiler(unchecked, None, "default").compile()


def test_offset_can_be_a_name():
    store = store_of({'offset{offset="1"}': [7]})
    assert compile_query('sum by (x, offset) (offset{offset="1"})').evaluate(store, 0) == 7


@pytest.mark.parametrize("duration", ["90s", " 1m30s ", "90000ms", "90", "90.5"])
def test_the_ways_to_write_a_range(duration):
    assert compile_query(f"count_over_time(a[{duration}])").evaluate(store_of({"a": [1] * 20}), 0) == 10


def test_a_query_at_the_limits_runs():
    query = "max(" * 32 + "1" + "+1" * 100 + ")" * 32
    assert compile_query(query).evaluate(SampleStore(), 0) == 101


def test_brackets_in_text_and_comments_are_not_nesting():
    store = store_of({'a{x="' + "(" * 99 + '"}': [7]})
    assert compile_query('a{x="' + "(" * 99 + '"} # ' + "(" * 99).evaluate(store, 0) == 7


@pytest.mark.parametrize("name", ["resize.shop", 'x"} or b{y="', "back\\slash", ".*", "${namespace}", "é (1"])
@pytest.mark.parametrize("matcher", ['job="${app}"', "job=~'${app}'", "job=~`(${app})`"])
def test_a_substituted_name_is_only_text(name, matcher):
    store = SampleStore("live")
    scrape(store, 0, "a 1", job=name)
    scrape(store, 0, "a 10\nb 100", job="resize-shop")
    assert compile_query('a{namespace="${namespace}",' + matcher + "}", name, "live").evaluate(store, 0) == 1


def test_app_needs_a_function():
    with pytest.raises(QueryError, match="belongs to none"):
        compile_query('a{job="${app}"}')


def test_a_query_knows_its_metrics():
    query = compile_query('max(rate(a{x="b"}[1m]), sum by (c) (d:e), 1) or {__name__="f"}')
    assert query.metric_names == {"a", "d:e", "f"}


@pytest.mark.parametrize(
    ("query", "per_replica"),
    [
        ("avg(a)", True),
        ("((avg by (x) (a)))", True),
        ("histogram_quantile(0.9, a)", True),
        ("1000 * histogram_quantile(0.9, a)", True),
        ("sum(avg by (pod) (a))", False),
        ("avg(a) * count(a)", False),
        ("avg_over_time(a[1m])", False),
        ("a", False),
    ],
)
def test_the_outermost_step_says_whether_a_value_is_per_replica(query, per_replica):
    assert compile_query(query).per_replica is per_replica


def test_any_edit_of_a_query_gives_a_number_or_a_query_error():
    chance, store = random.Random(1), store_of({'a{le="1"}': [0, "NaN", 1], 'a{le="+Inf"}': [-1, "Inf", 0]})
    seeds = [
        'histogram_quantile ( 0.5 , sum by ( le ) ( rate ( a { x =~ ".*" } [1m] ) ) )',
        "max ( a , 1 ) ^ - 2 % clamp ( a , 0 , 1 ) / 0",
        "quantile_over_time ( 1 , a [1m] ) > bool on ( le ) predict_linear ( a [1m] , 1 ) or vector ( 0 )",
    ]
    words = [*" ".join(seeds).split(), "NaN", "Inf", "1e308", "stddev", "offset", "@", '"', "é", "\0", ":"]
    evaluated = 0
    for _ in range(4000):
        tokens = chance.choice(seeds).split()
        at = chance.randrange(len(tokens))
        tokens[at : at + chance.randrange(3)] = chance.choices(words, k=chance.randrange(3))
        with suppress(QueryError):
            assert isinstance(compile_query(" ".join(tokens)).evaluate(store, 0), float), tokens
            evaluated += 1
    assert evaluated > 400


def test_without_triggers_neither_the_parser_nor_re2_is_loaded():
    program = (
        "import sys, agent.app, agent.observability.metrics.samples, agent.scaling.decision\n"
        "from agent.functions.scale_settings import parse_scale\n"
        "parse_scale({'ReplicaMax': 3, 'Triggers': []})\n"
        "print({'promql_parser', 're2'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
