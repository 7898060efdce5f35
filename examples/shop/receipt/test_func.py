from func import receipt

import fdk.testing


def test_it_lists_each_item_and_the_total():
    result = fdk.testing.call(receipt, json={"tea": 2, "pot": 1}, config={"CURRENCY": "EUR"})
    assert result.text == "2 x Green tea\n1 x Teapot\nTotal: 38.00 EUR"
