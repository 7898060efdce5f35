import pytest

from agent.functions.depends_on import find_cycle
from agent.scaling.depends_on import unready, with_dependencies
from agent.scaling.scale_to_zero import Wake, wake_reasons
from tests.agent.scaling.simulation import rules


def graph(**depends_on):
    return {name: rules(depends_on=tuple(names)) for name, names in depends_on.items()}


@pytest.mark.parametrize(
    ("depends_on", "cycle"),
    [
        ({"a": "bc", "b": "d", "c": "d"}, None),
        ({"a": "a"}, ["a", "a"]),
        ({"a": "b", "b": "c", "c": "ad"}, ["a", "b", "c", "a"]),
    ],
)
def test_a_cycle_is_found_in_order(depends_on, cycle):
    assert find_cycle(depends_on) == cycle


def test_a_call_wakes_what_a_function_needs_and_not_what_needs_it():
    functions = graph(top="a", a="bx", b="c", c="", apart="")
    assert list(with_dependencies("a", functions)) == ["a", "b", "c"]
    awake = {name: wake for name, wake in wake_reasons(10, functions, {"a": 10}).items() if wake.until > 10}
    assert awake == {"a": Wake(310), "b": Wake(310, "dependent", "a"), "c": Wake(310, "dependent", "a")}


def test_the_latest_dependent_counts():
    wakes = wake_reasons(30, graph(a="c", b="c", c=""), {"a": 10, "b": 30, "c": 20})
    assert wakes["c"] == Wake(330, "dependent", "b")


def test_a_long_chain_or_a_cycle_is_followed_to_its_end():
    functions = graph(**{f"f{n}": [f"f{(n + 1) % 3000}"] for n in range(3000)})
    assert {wake.until for wake in wake_reasons(0, functions, {"f5": 0}).values()} == {300}


def test_a_dependency_is_ready_with_its_replicas_at_start_and_an_unknown_one_always():
    functions = {"a": rules(at_start=2), "b": rules(at_start=5, maximum=1), "c": rules()}
    dependent = rules(depends_on=("a", "b", "c", "unknown"))
    assert unready(dependent, functions, {"a": 1, "b": 1}) == ("a", "c")
