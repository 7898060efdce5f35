from func import report

import fdk.testing


def test_it_names_what_is_low_on_stock():
    assert fdk.testing.call(report).json() == ["Teapot"]
