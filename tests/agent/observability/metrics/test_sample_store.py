import msgspec
import pytest

from agent.observability.metrics.samples import SampleStore, StoreLimits
from agent.observability.metrics.text_format import Sample
from agent.observability.promql import compile_query
from tests.agent.stores import scrape


def value(store, query, now):
    """None for no data."""
    number = compile_query(query).evaluate(store, now)
    return number if number == number else None


def labels(store, name, job="f"):
    return [series.labels for series in store.series(name, job, 0, 0)]


def test_only_requested_names_are_kept_and_the_summary_counts_them():
    store = SampleStore()
    store.require("f", ["b"])
    store.request(["a"])
    for now in 0, 5, 10:
        store.record(now, "f", "f-1", [Sample(name, frozenset(), 1) for name in "abc"])
    assert store.latest == 10
    assert msgspec.to_builtins(store.summary()) == {
        "requestedMetricNames": ["a", "b"],
        "timestampBuckets": 3,
        "seriesCount": 2,
        "totalPoints": 6,
    }


def test_a_name_is_kept_until_no_function_needs_it():
    store = SampleStore()
    store.require("f", ["a"])
    store.require("g", ["a"])
    store.record(0, "f", None, [Sample("a", frozenset(), 1)])
    store.require("f", ["b"])
    store.prune(0)
    assert value(store, "a", 0) == 1
    store.forget("g")
    store.prune(0)
    assert msgspec.structs.astuple(store.summary()) == (["b"], 0, 0, 0)


def test_debug_queries_push_out_only_older_debug_names():
    store = SampleStore(limits=StoreLimits(debug_names=2))
    store.require("f", ["kept"])
    store.request(["kept", "a", "b", "a", "c"])
    assert store.requested == {"kept", "a", "c"}


def test_samples_last_thirty_minutes():
    store = SampleStore()
    for now in range(0, 3601, 5):
        scrape(store, now, f"a {now}")
    assert value(store, "min_over_time(a[6h])", 3600) == 1800
    store.prune(5401)
    assert msgspec.structs.astuple(store.summary()) == (["a"], 0, 0, 0)


def test_a_replica_cannot_speak_for_another_function():
    store = SampleStore("live")
    scrape(store, 0, 'a{job="g",function="g",pod="f-1"} 1\nslimfaas_items{function="g"} 1')
    ours = {"namespace": "live", "job": "f", "pod": "f-1"}
    assert labels(store, "a") == [ours | {"exported_job": "g", "function": "g"}]
    assert labels(store, "slimfaas_items") == [ours | {"function": "f", "exported_function": "g"}]


def test_one_function_s_series_are_found_without_looking_at_others():
    store = SampleStore()
    for number in range(1000):
        scrape(store, 0, 'a{x="1"} 1\na{x="2"} 1', job=f"f{number}", pod=None)
    query = " + ".join(['sum(a{job="f7"})', 'sum(a{job=~"f8"})'] * 40)
    assert value(store, query, 0) == 160
    with pytest.raises(Exception, match="reads too much"):
        value(store, query.replace("job", "pod"), 0)


def test_a_replica_s_series_replace_the_agent_s_of_that_name_and_function():
    store = SampleStore()
    for now in range(0, 200, 5):
        scrape(store, now, f'calls{{code="200"}} {now}\nother 7', pod=None)
        scrape(store, now, f"calls {100 * now}", job="g", pod=None)
        if 30 <= now <= 60:
            scrape(store, now, f"calls {2 * now}")
    assert [value(store, "rate(calls[1m])", now) for now in (25, 60, 100, 195)] == [101, 102, 102, 101]
    assert value(store, 'calls{job="f"}', 60) == 120
    assert value(store, 'calls{code="200"}', 60) is None
    assert value(store, 'calls{job="f"}', 80) == 80
    assert value(store, "other", 60) == 7


def test_a_series_ends_when_it_is_left_out_or_its_replica_leaves():
    store = SampleStore()
    scrape(store, 0, 'a{x="1"} 1\na{x="2"} 2')
    scrape(store, 5, 'a{x="1"} 1')
    assert value(store, "a", 5) == 1
    scrape(store, 10, 'a{x="1"} 1\na{x="2"} 2')
    store.end(11, "f", "f-1")
    assert [value(store, "a", 10), value(store, "a", 11), value(store, "max_over_time(a[1m])", 11)] == [
        3,
        None,
        2,
    ]


def test_a_slow_scrape_stands_for_longer():
    store = SampleStore()
    scrape(store, 0, "a 1", interval=60)
    assert [value(store, "a", 179), value(store, "a", 180)] == [1, None]


def test_samples_follow_a_clock_that_was_set_back():
    store = SampleStore()
    for now, count in (0, 0), (100, 100), (10, 110), (10, 120):
        scrape(store, now, f"a {count}")
    assert value(store, "rate(a[1m])", 10) == 12


def test_series_beyond_a_limit_are_counted_and_kept_out_but_never_the_agent_s():
    store = SampleStore(limits=StoreLimits(series=5, series_per_function=3))
    four = "\n".join(f'a{{n="{n}"}} 1' for n in range(4))
    assert [scrape(store, 0, four), scrape(store, 0, four, job="g"), scrape(store, 5, four)] == [1, 2, 1]
    assert scrape(store, 5, "b 1", pod=None) == 0
    assert [value(store, "a", 5), value(store, "b", 5)] == [5, 1]


def test_the_series_of_replicas_that_left_make_room():
    store = SampleStore(limits=StoreLimits(series_per_function=2))
    for number in range(10):
        assert scrape(store, number, "a 1\nb 1", pod=f"f-{number}") == 0
        store.end(number + 0.5, "f", f"f-{number}")
    assert store.summary().series_count == 2


def test_a_series_with_too_many_or_too_long_labels_is_kept_out():
    store, many = SampleStore(), ",".join(f'l{n}="1"' for n in range(33))
    assert scrape(store, 0, f'a{{x="{"y" * 1024}"}} 1\na{{{many}}} 1\na 1') == 2


def test_two_series_that_our_labels_make_alike_are_not_both_kept():
    store = SampleStore()
    assert scrape(store, 0, 'a 1\na{job="f"} 1') == 1
    store.forget("f")
    assert store.summary().series_count == 0


def test_a_full_store_shortens_history_and_takes_new_samples():
    store = SampleStore(limits=StoreLimits(points=20))
    for now in range(100):
        scrape(store, now, f"a {now}\nb {now}")
    assert store.summary().total_points == 20
    assert value(store, "a", 99) == 99


def test_a_name_that_was_requested_for_a_while_is_dropped_afterwards():
    store = SampleStore()
    store.request(["lasting"])
    store.request(["lasting", "passing"], until=100)
    store.prune(99)
    assert store.requested == {"lasting", "passing"}
    store.prune(100)
    assert store.requested == {"lasting"}
