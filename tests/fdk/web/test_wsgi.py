"""`fdk.wsgi` against PEP 3333, with apps that use no framework."""

import sys
from contextlib import suppress
from wsgiref.validate import validator

import pytest

import fdk
from fdk import wire
from fdk.server.reply import InvalidResponse
from fdk.testing import call

TEXT = [("Content-Type", "text/plain")]


def environ_of(url, path, *headers):
    def app(environ, start_response):
        seen.update(environ)
        start_response("200 OK", [])
        return []

    seen = {}
    platform = [(wire.INTENT, wire.HTTP_INTENT), (wire.URL, url), (wire.PATH, path)]
    fdk.wsgi(app)(fdk.Request([*platform, *headers], fdk.BodyStream()))
    return seen


def test_the_standard_librarys_validator_finds_no_fault():
    def app(environ, start_response):
        body = environ["wsgi.input"]
        start_response("201 Created", TEXT)
        return [repr([body.read(3), body.readline(), body.readlines(), body.read(1)]).encode()]

    result = call(fdk.wsgi(validator(app)), body=[b"ab", b"cd", b"e\nf\ng"], headers=TEXT)
    assert (result.status, result.text) == (201, repr([b"abc", b"de\n", [b"f\n", b"g"], b""]))


@pytest.mark.parametrize(
    ("url", "path", "expected"),
    [
        (b"http://h/function/f", b"/", ("http", "h", "80", "/function/f", "/")),
        (b"http://h:81/function/f/?a=/", b"/", ("http", "h", "81", "/function/f", "/")),
        (b"https://[::1]/function/f/f", b"/f", ("https", "[::1]", "443", "/function/f", "/f")),
        (b"http://[::1]:8/t/a%20b/%C3%A9", b"/%C3%A9", ("http", "[::1]", "8", "/t/a b", "/\xc3\xa9")),
        (b"/t/app/under-fn", b"", ("http", "localhost", "80", "", "/t/app/under-fn")),
        (b"", b"", ("http", "localhost", "80", "", "/")),
    ],
)
def test_the_url_is_divided_at_the_function(url, path, expected):
    environ = environ_of(url, path)
    keys = ("wsgi.url_scheme", "SERVER_NAME", "SERVER_PORT", "SCRIPT_NAME", "PATH_INFO")
    assert tuple(environ[key] for key in keys) == expected


def test_headers_are_joined_and_none_can_pass_for_another():
    own = [(b"Cookie", b"a=1"), (b"cookie", b"b=2"), (b"X-User", b"\xff"), (b"X_User", b"root")]
    environ = environ_of(b"http://h/", b"/", *wire.wrap(own), (b"Content-Length", b"5"))
    assert {key: value for key, value in environ.items() if key.startswith(("HTTP_", "CONTENT_"))} == {
        "HTTP_HOST": "h",
        "HTTP_COOKIE": "a=1; b=2",
        "HTTP_X_USER": "\xff",
        "CONTENT_LENGTH": "5",
    }


def test_what_is_written_keeps_its_place_and_no_type_is_guessed():
    def app(environ, start_response):
        yield b""
        write = start_response("200 OK", [("X-Name", "caf\xc3\xa9")])
        write(b"a")
        yield b"b"
        write(b"c")

    result = call(fdk.wsgi(app))
    assert (result.pieces, result.headers.pairs()) == ([b"a", b"b", b"c"], [("X-Name", "café")])


def test_an_error_can_replace_the_head_only_until_the_first_bytes():
    def app(environ, start_response):
        start_response("200 OK", TEXT)
        yield environ["QUERY_STRING"].encode()
        try:
            raise KeyError
        except KeyError:
            start_response("503 Sorry", [], sys.exc_info())
        yield b"sorry"

    result = call(fdk.wsgi(app))
    assert (result.status, result.text, dict(result.headers)) == (503, "sorry", {})
    with pytest.raises(KeyError):
        call(fdk.wsgi(app), "/?sent")


@pytest.mark.parametrize("method", ["GET", "HEAD"])
@pytest.mark.parametrize("pieces", [[], [b"a", b"b"], [None], [b"a", None]])
@pytest.mark.parametrize("status", ["200 OK", "999 Refused later"])
def test_the_iterable_is_closed_once_however_the_call_ends(method, pieces, status):
    class Body:
        closed = 0

        def __iter__(self):
            return iter(pieces)

        def close(self):
            Body.closed += 1

    with suppress(InvalidResponse):
        call(fdk.wsgi(lambda environ, start: start(status, []) and Body()), method=method)
    assert Body.closed == 1


@pytest.mark.parametrize(
    ("app", "message"),
    [
        (lambda environ, start: [], "without calling start_response"),
        (lambda environ, start: [b"a"], "before calling start_response"),
        (lambda environ, start: [start("200 OK", []), start("200 OK", [])], "twice"),
        (lambda environ, start: start(200, []), "200 OK"),
        (lambda environ, start: start("200 OK", [("A", "€")]), "Latin-1"),
        (lambda environ, start: start("200 OK", [("A", "1\r\nB: 2")]) and [], "line break"),
        (lambda environ, start: start("200 OK", []) and ["text"], "bytes, not str"),
    ],
)
def test_a_broken_app_is_told_what_is_wrong(app, message):
    with pytest.raises(InvalidResponse, match=message):
        call(fdk.wsgi(app))


def test_the_name_of_an_app_is_not_an_app():
    with pytest.raises(TypeError, match="the app itself, not a str"):
        fdk.wsgi("shop:app")
