"""Which of a function's paths and events are private. No I/O.

We cannot know how a function reads a path: it may decode it, ignore letter case or resolve dots.
So a private rule covers every spelling that might be read as its path, and a public rule only
the plain one.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote, unquote

from msgspec import Struct

from agent.functions.values import InvalidValue, convert

_MOST_DECODINGS = 4
_IGNORED = re.compile(r";[^/]*|[\x00-\x20\x7f]")  # parameters and blanks, which some servers drop
_SEPARATORS = re.compile(r"/(?:\.?/)+")
# Where these lead depends on the reader. A URL parser takes what follows a leading // for a host.
_AMBIGUOUS = re.compile(r"^//|/\.\.[/?#]")


class PathRule(Struct, frozen=True):
    private: bool
    plain: bytes  # as a client would send it
    loose: str


class Subscription(Struct, frozen=True):
    event: str
    private: bool | None = None  # None follows the function's default


def is_private(path: bytes, rules: Sequence[PathRule], default: bool) -> bool:
    """The first rule that matches decides."""
    if not rules:
        return default
    decoded = _decoded(path.decode("latin-1").removesuffix("/") + "/")
    if decoded is None or path.startswith(b"//") or _AMBIGUOUS.search(decoded):
        return default or any(rule.private for rule in rules)
    loose = _SEPARATORS.sub("/", decoded)
    for rule in rules:
        as_sent, as_read = path.startswith(rule.plain), loose.startswith(rule.loose)
        if (as_sent or as_read) if rule.private else (as_sent and as_read):
            return rule.private
    return default


def path_rule(prefix: str, *, private: bool) -> PathRule:
    prefix = "/" + prefix.lstrip("/")
    plain = quote(prefix, safe="/%!$&'()*+,;=:@").encode()
    return PathRule(private, plain, _SEPARATORS.sub("/", _decoded(prefix) or "/"))


def parse_path_rules(value: Any, *key: str) -> tuple[PathRule, ...]:
    rules = []
    for entry in comma_list(value, *key):
        private, prefix = _labelled(entry)
        if private is None and ":" in prefix.partition("/")[0]:  # a slip here would expose the path
            raise InvalidValue(key, f"{entry[:200]!r} must start with Public: or Private:")
        rules.append(path_rule(prefix, private=bool(private)))
    return tuple(rules)


def parse_subscriptions(value: Any, *key: str) -> tuple[Subscription, ...]:
    subscriptions = tuple(
        Subscription(event, flag) for flag, event in map(_labelled, comma_list(value, *key))
    )
    if not all(subscription.event for subscription in subscriptions):
        raise InvalidValue(key, "an entry has no event's name")
    return subscriptions


def comma_list(value: Any, *key: str) -> list[str]:
    entries = value.split(",") if isinstance(value, str) else convert(value, list[str], *key)
    return [entry.strip() for entry in entries if entry.strip()]


def _labelled(entry: str) -> tuple[bool | None, str]:
    label, colon, rest = entry.partition(":")
    if colon and (label := label.strip().lower()) in ("public", "private"):
        return label == "private", rest.strip()
    return None, entry


def _decoded(text: str) -> str | None:
    """As the most forgiving reader would see it, or None if it is encoded too many times over."""
    for _ in range(_MOST_DECODINGS + 1):
        if (plainer := unicodedata.normalize("NFKC", unquote(text))) == text:
            # Through upper case, where the dotless i and the long s meet their twins.
            return _IGNORED.sub("", text.replace("\\", "/")).upper().casefold()
        text = plainer
    return None
