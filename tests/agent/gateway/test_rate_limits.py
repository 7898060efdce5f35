"""`rate_limit`."""

import pytest

from agent.gateway.rate_limits import MOST_ENTRIES, RateLimits
from agent.http.messages import HttpError
from tests.agent.specs import make_spec


def wait_for(limits, specs, caller, now):
    """0 if the call is let through."""
    try:
        limits.consume(specs, caller, now)
    except HttpError as refusal:
        return int(dict(refusal.headers)[b"Retry-After"]) if refusal.status == 429 else None
    return 0


@pytest.mark.parametrize(("rate", "calls", "wait"), [("3/s", 3, 1), ("100/m", 100, 1), ("7/h", 7, 515)])
def test_the_allowance_can_be_used_at_once_and_returns_when_it_is_said_to(rate, calls, wait):
    limits, specs = RateLimits(), [make_spec(rate_limit=rate)]
    assert [wait_for(limits, specs, "ada", 1e6) for _ in range(calls + 2)] == [0] * calls + [wait] * 2
    assert wait_for(limits, specs, "bob", 1e6) == wait_for(limits, specs, "ada", 1e6 + wait) == 0


def test_a_caller_that_never_rests_gets_the_rate():
    limits, specs = RateLimits(), [make_spec(rate_limit="10/m")]
    waits = [wait_for(limits, specs, "ada", second) for second in range(3600)]
    assert waits[60:].count(0) == 590


def test_an_event_that_one_subscriber_refuses_costs_nothing_at_the_others():
    limits, a, b = RateLimits(), make_spec(name="a", rate_limit="1/m"), make_spec(name="b", rate_limit="1/m")
    assert [wait_for(limits, specs, "ada", 0) for specs in ([b], [a, b], [a])] == [0, 60, 0]


def test_its_memory_is_bounded_and_keeps_those_who_keep_calling():
    limits, specs = RateLimits(), [make_spec(rate_limit="1/h")]
    limits.consume(specs, "ada", 0)
    for number in range(MOST_ENTRIES + 2000):
        limits.consume(specs, str(number), 0)
        assert number % 1000 or wait_for(limits, specs, "ada", 0) == 3600
    assert len(limits) == MOST_ENTRIES
    limits.consume(specs, "later", 3600)
    assert len(limits) == 1
