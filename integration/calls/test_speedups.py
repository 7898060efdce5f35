"""Which parser runs where."""

import pytest

from integration.harness import write_function

PARSERS = """
import sys
import fdk

@fdk.function
def parsers(request):
    return [name for name in ("h11", "httptools") if name in sys.modules]
"""


@pytest.mark.parametrize(("setting", "expected"), [("0", ["h11"]), ("1", ["httptools"])])
def test_a_process_follows_the_agent(tmp_path, serve, setting, expected):
    agent = serve(write_function(tmp_path / "f", PARSERS), env={"SLIMFN_SPEEDUPS": setting})
    assert agent.call("f").json() == expected


def test_an_image_has_httptools_unless_it_is_declined(tmp_path, serve, engine):
    base = engine.offline_base(tmp_path, "httptools")
    settings = {"usual": {}, "asked": {"speedups": True}, "declined": {"speedups": False}}
    for name, keys in settings.items():
        write_function(tmp_path / "functions" / name, PARSERS, **keys)
    agent = serve(tmp_path / "functions", "--runtime", "docker", "--base-image", base)
    assert [agent.call(name).json() for name in settings] == [["httptools"], ["httptools"], ["h11"]]
