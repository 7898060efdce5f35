"""Which trigger a path belongs to."""

import pytest

from agent.functions.trigger_paths import Match, Routes, parse_source
from agent.functions.values import InvalidValue

SOURCES = [
    "/",
    "/u/me",
    "/u/{id}",
    "/u/{name}/posts/{n}",
    "/u/me/files/*",
    "/{any}/x",
    "/café",
    "/s/*",
    "/s/{a}",
]


@pytest.fixture(params=[SOURCES, SOURCES[::-1]], ids=["forwards", "backwards"])
def routes(request):
    routes = Routes()
    for source in request.param:
        routes.add(source, source)
    return routes


@pytest.mark.parametrize(
    ("path", "source", "rest", "params"),
    [
        (b"/", "/", b"/", b""),
        (b"/u/me", "/u/me", b"/", b""),
        (b"/u/%6De", "/u/me", b"/", b""),
        (b"/caf%C3%A9", "/café", b"/", b""),
        (b"/u/x", "/u/{id}", b"/", b"id=x"),
        (b"/v/x", "/{any}/x", b"/", b"any=v"),
        (b"/u/a%2Fb&c=d+%FF", "/u/{id}", b"/", b"id=a/b%26c%3Dd%2B%FF"),
        (b"/u/{}", "/u/{id}", b"/", b"id=%7B%7D"),
        (b"/u/me/posts/7", "/u/{name}/posts/{n}", b"/", b"name=me&n=7"),
        (b"/u/me/files/a%2Fb/c/", "/u/me/files/*", b"/a%2Fb/c/", b"*=a/b/c/"),
        (b"/s", "/s/*", b"/", b"*="),
        (b"/s/", "/s/*", b"/", b"*="),
        (b"/s/*", "/s/{a}", b"/", b"a=%2A"),
        (b"/s" + b"/a" * 100, "/s/*", b"/a" * 100, b"*=a" + b"/a" * 99),
    ],
)
def test_text_beats_a_parameter_which_beats_the_wildcard(routes, path, source, rest, params):
    assert routes.match(path) == Match(source, rest, params)


@pytest.mark.parametrize("path", [b"/u", b"/u/", b"/u/me/", b"/U/me", b"/u%2Fme", b"//x", b"/u/me/posts"])
def test_a_near_miss_matches_nothing(routes, path):
    assert routes.match(path) is None


@pytest.mark.parametrize(
    ("source", "problem"),
    [
        ("api", "must start with /, as in '/api'"),
        ("/{a}/{a}", "has the parameter {a} twice"),
        ("/*/a", "the last one"),
        ("/v{n}", "must be a whole segment"),
        ("/a" * 65, "more than 64 segments"),
    ],
)
def test_an_unusable_source_says_why(source, problem):
    with pytest.raises(InvalidValue) as raised:
        parse_source(source)
    assert problem in str(raised.value)
