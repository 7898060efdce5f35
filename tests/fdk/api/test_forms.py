"""`request.form` and `request.files`."""

import httpx
import pytest
import urllib3
from hypothesis import given, settings
from hypothesis import strategies as st

import fdk
from fdk import testing
from fdk.api import forms

URL_ENCODED = "application/x-www-form-urlencoded"
MULTIPART = "multipart/form-data; boundary=B"
NAMED = b'Content-Disposition: form-data; name="a"'
FILE = NAMED + b'; filename="f"'
repeatable = settings(derandomize=True, max_examples=200, database=None, deadline=None)


def request_with(content_type, body):
    return testing.request(headers={"Content-Type": content_type}, body=body)


def answer_to(content_type, body):
    return testing.call(lambda request: dict(request.form), headers={"Content-Type": content_type}, body=body)


def from_httpx(**contents):
    made = httpx.Request("POST", "http://localhost", **contents)
    return request_with(made.headers["Content-Type"], made.read())


def multipart(*parts):
    return b"".join(b"--B\r\n%s\r\n\r\n%s\r\n" % part for part in parts) + b"--B--\r\n"


def test_a_url_encoded_form():
    request = request_with(URL_ENCODED, "name=Ada+L&tag=%C3%A9&&tag=a%26b=c&flag&odd=100%")
    expected = [("name", "Ada L"), ("tag", "é"), ("tag", "a&b=c"), ("flag", ""), ("odd", "100%")]
    assert (request.form.pairs(), len(request.files)) == (expected, 0)
    assert request.body.startswith(b"name=")


def test_fields_and_files_keep_their_order_and_repeats():
    files = [("doc", ("a.csv", b"1\r\n2\r\n", "text/csv")), ("doc", ("empty.bin", b""))]
    request = from_httpx(data={"tag": ["x", "é"]}, files=files)
    first, second = request.files.get_all("doc")
    assert request.form.pairs() == [("tag", "x"), ("tag", "é")]
    assert request.files.pairs() == [("doc", first), ("doc", second)]
    assert request.files["doc"] is first
    assert isinstance(first, fdk.UploadedFile)
    assert (first.filename, first.content_type, first.readline()) == ("a.csv", "text/csv", b"1\r\n")
    assert (first.body, second.filename, second.read()) == (b"1\r\n2\r\n", "empty.bin", b"")


@repeatable
@given(st.text('aé";= \r\n', min_size=1), st.text(), st.binary() | st.text("\r\n-").map(str.encode))
def test_what_real_clients_encode_comes_back(name, value, content):
    assert from_httpx(data={name: value}).form.pairs() == [(name, value)]
    body, content_type = urllib3.encode_multipart_formdata([(name, value), (name, (name, content))])
    for request in (
        from_httpx(data={name: value}, files={name: (name, content)}),
        request_with(content_type, body),
    ):
        assert request.form.pairs() == [(name, value)]
        assert (request.files[name].filename, request.files[name].body) == (name, content)


@pytest.mark.parametrize(
    ("content_type", "body", "value"),
    [
        (f"{URL_ENCODED.upper()}; Charset=ISO-8859-1", b"a=%E9", "é"),
        (MULTIPART, multipart((NAMED + b"\r\nContent-Type: text/plain; charset=latin-1", b"\xe9")), "é"),
        ('Multipart/Form-Data; x="; boundary=C"; Boundary="B"', multipart((NAMED, b"1")), "1"),
        (MULTIPART, b"preamble\r\n" + multipart((NAMED, b"1")) + b"epilogue", "1"),
        (MULTIPART, b"--B \t\r\ncontent-disposition:form-data;\r\n name=a\r\n\r\n1\r\n--B--", "1"),
        (MULTIPART, b"--B\r\n" + NAMED + b"\r\n\r\n--B--", ""),
        (MULTIPART, multipart((NAMED, b"x--B\n--B\r\n")), "x--B\n--B\r\n"),
    ],
)
def test_rarer_spellings(content_type, body, value):
    assert answer_to(content_type, body).json() == {"a": value}


@pytest.mark.parametrize(
    ("parameter", "filename"),
    [
        (rb'filename="say \"hi\".txt"', 'say "hi".txt'),
        (b"filename=e.txt; filename*=utf-8''%C3%A9.txt", "é.txt"),
        (b'filename="100%25.txt"', "100%25.txt"),
        (b'filename="../../up.txt"', "up.txt"),
        (rb'filename="C:\Users\ada\cv.txt"', "cv.txt"),
        (b'filename=".."', ""),
        (b'filename=""', ""),
    ],
)
def test_a_files_name_is_decoded_and_has_no_folder(parameter, filename):
    request = request_with(MULTIPART, multipart((NAMED + b"; " + parameter, b"x")))
    assert request.files["a"].filename == filename


@pytest.mark.parametrize("body", [multipart(), multipart((NAMED + b'; filename=""', b""))])
def test_a_browsers_form_with_nothing_chosen_is_empty(body):
    request = request_with(MULTIPART, body)
    assert (dict(request.form), dict(request.files)) == ({}, {})


def test_another_kind_of_body_is_no_form_and_stays_unread():
    request = request_with("text/plain", [b"a=1", b"&b=2"])
    assert (dict(request.form), dict(request.files), list(request.stream())) == ({}, {}, [b"a=1", b"&b=2"])


@pytest.mark.parametrize(
    ("content_type", "body", "message"),
    [
        (URL_ENCODED, b"a=%FF", "not utf-8 text"),
        (f"{URL_ENCODED}; charset=none", b"a=1", "not none text"),
        ("multipart/form-data", multipart((NAMED, b"1")), "has no boundary"),
        (MULTIPART, b"", "does not contain the boundary"),
        (MULTIPART, multipart((NAMED, b"1"))[:-4], "ends before its closing boundary"),
        (MULTIPART, b"--B\r\n" + NAMED + b"\r\n--B--", "no blank line"),
        (MULTIPART, b"--BC\r\n" + NAMED + b"\r\n\r\n1\r\n--B--", "text after a boundary"),
        (MULTIPART, multipart((NAMED + b"\r\nstray", b"1")), "no colon"),
        (MULTIPART, multipart((b"Content-Disposition: form-data", b"1")), "lacks Content-Disposition"),
        (MULTIPART, multipart((NAMED, b"\xff")), "not utf-8 text"),
        (MULTIPART, multipart((FILE + b"\r\nContent-Transfer-Encoding: base64", b"eA==")), "Encoding"),
    ],
)
def test_a_malformed_form_gives_400(content_type, body, message):
    answer = answer_to(content_type, body)
    assert answer.status == 400
    assert message in answer.json()["message"]


@repeatable
@given(st.lists(st.sampled_from([b"--B", b"--", b"\r\n", b"\r\n\r\n", NAMED, FILE, b'"', b"\\", b"\xff"])))
def test_no_body_fails_the_call(pieces):
    assert answer_to(MULTIPART, [b"--B\r\n", *pieces, b"\r\n--B--"]).status in (200, 400)


@pytest.mark.parametrize(
    ("content_type", "make", "most", "message"),
    [
        (URL_ENCODED, lambda n: b"a&" * n, 1000, "1000 fields"),
        (URL_ENCODED, lambda n: b"a" * n, 2 << 20, "larger than 2 MiB"),
        (MULTIPART, lambda n: multipart(*[(FILE, b"")] * n), 1000, "1000 fields"),
        (MULTIPART, lambda n: multipart((NAMED, b"a"), (NAMED, b"a" * (n - 1))), 2 << 20, "2 MiB of text"),
        (MULTIPART, lambda n: multipart((NAMED.ljust(n - 2), b"")), 8 << 10, "8 KiB of headers"),
        (MULTIPART, lambda n: multipart((FILE, b"")).ljust(n), 64 << 20, "larger than 64 MiB"),
    ],
)
def test_each_limit_gives_413_and_is_named(content_type, make, most, message):
    assert answer_to(content_type, make(most)).status == 200
    answer = answer_to(content_type, make(most + 1))
    assert answer.status == 413
    assert message in answer.json()["message"]


def test_reading_stops_at_the_limit_and_the_rest_is_not_taken_for_the_body():
    source = fdk.BodyStream(*[b"a" * forms.MAX_TEXT] * 5)
    request = fdk.Request([(b"Content-Type", URL_ENCODED.encode())], source)
    for read in (lambda: request.form, lambda: request.files, lambda: request.body, request.stream):
        with pytest.raises(fdk.BadRequest, match="larger than"):
            read()
    assert len(list(source)) == 3


@pytest.mark.parametrize(("size", "status"), [(1, 200), (forms.MAX_TEXT + 1, 413)])
def test_an_async_handler_reads_the_body_first(size, status):
    async def handler(request):
        await request.read()
        return len(request.form)

    assert testing.call(handler, headers={"Content-Type": URL_ENCODED}, body=b"a" * size).status == status
