from unittest.mock import patch

from func import api

import fdk.testing


def call(method, path, key="test", **options):
    return fdk.testing.call(api, path, method=method, config={"SIGNING_KEY": key}, **options)


def test_an_order_queues_its_receipt_and_has_a_link_that_only_our_key_opens():
    with patch("fdk.agent.enqueue", return_value="the-call") as enqueue:
        placed = call("POST", "/orders", json={"items": {"tea": 2}})
    assert (placed.status, placed.json()) == (201, {"total": "9.00", "receipt": "the-call"})
    enqueue.assert_called_once_with("receipt.shop", json={"tea": 2})
    link = "/" + placed.headers["Location"]
    assert call("GET", link).json()["items"] == {"tea": 2}
    assert call("GET", link, key="another").status == 404


def test_more_than_is_in_stock_is_refused():
    assert call("POST", "/orders", json={"items": {"pot": 4}}).status == 400
