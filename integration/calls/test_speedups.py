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


def test_one_option_puts_httptools_into_an_image(tmp_path, serve, engine):
    base = engine.offline_base(tmp_path, "httptools")
    write_function(tmp_path / "functions" / "quick", PARSERS, speedups=True)
    write_function(tmp_path / "functions" / "usual", PARSERS)
    agent = serve(tmp_path / "functions", "--runtime", "docker", "--base-image", base)
    assert [agent.call(name).json() for name in ("quick", "usual")] == [["httptools"], ["h11"]]
