"""What a handler may return as JSON."""

import enum
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import ClassVar
from uuid import UUID

import msgspec
import pydantic
import pydantic.v1
import pytest

from fdk import testing
from fdk.server import reply

ID = "12345678-1234-5678-1234-567812345678"
DAY = date(2030, 1, 2)


class Colour(enum.Enum):
    RED = "red"
    SINCE = DAY


@dataclass(frozen=True, slots=True)
class Box:
    kind: ClassVar[str] = "not a field"
    content: object


class Order(pydantic.BaseModel):
    due_on: date = pydantic.Field(serialization_alias="dueOn")
    key: pydantic.SecretStr = pydantic.SecretStr("secret")


class OldOrder(pydantic.v1.BaseModel):
    due_on: date = pydantic.v1.Field(alias="dueOn")


class Line(msgspec.Struct, rename="camel"):
    unit_price: object


class Faulty(pydantic.BaseModel):
    @pydantic.model_serializer
    def serialise(self):
        raise ValueError("secret")


def sent(value):
    result = testing.call(lambda request: value)
    assert result.headers["Content-Type"] == "application/json"
    return result.json()


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (datetime(2030, 1, 2, 3, 4, 5, tzinfo=UTC), "2030-01-02T03:04:05+00:00"),
        (datetime(2030, 1, 2, 3, 4, 5, 6), "2030-01-02T03:04:05.000006"),
        (DAY, "2030-01-02"),
        (time(3, 4), "03:04:00"),
        (UUID(ID), ID),
        (Decimal("12345678901234567890.10"), "12345678901234567890.10"),
        ({"b", "c", "a"}, ["a", "b", "c"]),
        (frozenset([DAY]), ["2030-01-02"]),
        (Colour.RED, "red"),
        (Colour.SINCE, "2030-01-02"),
        (Box(Box(DAY)), {"content": {"content": "2030-01-02"}}),
        (Order(due_on=DAY), {"dueOn": "2030-01-02", "key": "**********"}),
        (OldOrder(dueOn=DAY), {"dueOn": "2030-01-02"}),
        (Line(Decimal("1.50")), {"unitPrice": "1.50"}),
        (Line(OldOrder(dueOn=DAY)), {"unitPrice": {"dueOn": "2030-01-02"}}),
        ({DAY: 1, UUID(ID): 2, Colour.RED: 3, None: 4}, {"2030-01-02": 1, ID: 2, "red": 3, "null": 4}),
    ],
)
def test_a_value_is_sent_alike_at_any_depth(value, expected):
    assert sent(value) == expected
    assert sent({"a": [(Box(value),)]}) == {"a": [[{"content": expected}]]}
    assert sent({DAY: value}) == {"2030-01-02": expected}


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0, "PT0S"), (90, "PT90S"), (-0.25, "-PT0.25S"), (86400, "P1D"), (86410, "P1DT10S")],
)
def test_a_duration_is_iso_8601(seconds, text):
    assert sent(timedelta(seconds=seconds)) == text
    assert msgspec.convert(text, timedelta) == timedelta(seconds=seconds)


def test_a_set_that_has_no_order_is_still_a_list():
    assert set(sent({1, "a", None})) == {1, "a", None}


def circular(key):
    value = {}
    value[key] = Box(value)
    return value


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (Box(object()), "convert the object"),
        (Box, "convert the type"),
        ({("secret",): 1}, "convert the tuple that is a key"),
        ({Box("secret"): 1}, "convert the Box that is a key"),
        (Faulty(), "the Faulty could not be serialised"),
        (Box(float("inf")), "not valid as JSON"),
        (circular("a"), "not valid as JSON"),
        (circular(DAY), "not valid as JSON"),
    ],
)
def test_the_rest_is_refused_without_quoting_it(value, message):
    with pytest.raises(reply.InvalidResponse, match=message) as raised:
        sent(value)
    assert "secret" not in str(raised.value)


def test_a_request_takes_the_same_values():
    assert testing.request(json=Box(DAY)).json() == {"content": "2030-01-02"}
