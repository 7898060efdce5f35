"""What handlers get as their config."""

import json
import os

import pytest

import fdk
import fdk.testing
from fdk.api.request import BodyStream
from fdk.context import context_from_format


@pytest.mark.parametrize(
    "get_config",
    [
        lambda: fdk.Request([], BodyStream()).config,
        lambda: fdk.testing.request().config,
        lambda: context_from_format("http-stream")[0].Config(),
    ],
    ids=["request", "testing", "official"],
)
def test_it_has_the_settings_and_not_the_credential(monkeypatch, get_config):
    monkeypatch.setenv("SLIMFN_TOKEN", "the-credential")
    monkeypatch.setenv("COLOUR", "green")
    config = get_config()
    for text in json.dumps(dict(config)), repr(config), str(config.copy()), str(config | {}):
        assert ("green" in text, "the-credential" in text) == (True, False)
    assert (config.get("SLIMFN_TOKEN"), len(config)) == (None, len(os.environ) - 1)


def test_a_test_can_name_the_caller():
    assert (fdk.testing.request().caller, fdk.testing.request(caller="acme").caller) == (None, "acme")
