"""No spelling of a path gets round a private rule."""

import posixpath
from urllib.parse import unquote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.functions.values import InvalidValue
from agent.functions.visibility import Subscription, is_private, parse_path_rules, parse_subscriptions

ADMIN_IS_PRIVATE = parse_path_rules("Private:/admin")
ONLY_OPEN_IS_PUBLIC = parse_path_rules("Public:/open/")

SPELLINGS = """
    /admin /admin/x /administrator /ADMIN //admin /./admin /x/../admin /x/%2e%2e/admin /%61dmin /%2561dmin
    /%2Fadmin /x/..%2fadmin /x/..;/admin /;a/admin /\\admin /adm%C4%B1n /%EF%BD%81dmin /%09admin //host/admin
    /%252525252561dmin
""".split()  # noqa: SIM905


@pytest.mark.parametrize("path", SPELLINGS)
def test_every_spelling_of_a_private_path_is_private(path):
    assert is_private(path.encode(), ADMIN_IS_PRIVATE, default=False)


@pytest.mark.parametrize("path", ["/", "/shop", "/x/admin", "/ad", "/a..b/c", "/caf%C3%A9", "/a//b"])
def test_other_paths_stay_public(path):
    assert not is_private(path.encode(), ADMIN_IS_PRIVATE, default=False)


@pytest.mark.parametrize(
    ("path", "private"),
    [("/open/a", False), ("/open/../a", True), ("/open/%2e%2e/a", True), ("/OPEN/a", True), ("/", True)],
)
def test_a_public_rule_opens_only_what_plainly_lies_under_it(path, private):
    assert is_private(path.encode(), ONLY_OPEN_IS_PUBLIC, default=True) is private


def test_the_first_rule_that_matches_decides():
    rules = parse_path_rules(["admin/help", "private:Admin"])
    assert [is_private(path, rules, False) for path in (b"/admin/help", b"/admin/x")] == [False, True]


pieces = st.sampled_from(["/", "/", ".", "..", "%2e", "%2F", "%25", "admin", "%41dmin", "open", "x", "2f"])


@settings(max_examples=1000, derandomize=True, deadline=None)
@given(st.lists(pieces, max_size=8).map(lambda parts: "/" + "".join(parts)))
def test_a_public_path_is_public_however_a_server_reads_it(path):
    for decoded in (path, unquote(path), unquote(unquote(path))):
        read = "/" + posixpath.normpath(decoded).lstrip("/").lower() + "/"
        if read.startswith("/admin"):
            assert is_private(path.encode(), ADMIN_IS_PRIVATE, default=False)
        if not read.startswith("/open/"):
            assert is_private(path.encode(), ONLY_OPEN_IS_PUBLIC, default=True)


def test_a_misspelt_label_is_refused_and_not_taken_for_public():
    with pytest.raises(InvalidValue, match="Public: or Private:"):
        parse_path_rules("Privat:/admin", "key")


def test_an_events_name_may_hold_a_colon():
    assert parse_subscriptions("order:created, Private:a:b") == (
        Subscription("order:created"),
        Subscription("a:b", private=True),
    )
