"""What every command owes to the person at the terminal."""

import subprocess
import sys

import pytest
from click.testing import CliRunner

from agent.cli import main
from agent.cli.packaging import image_name


@pytest.mark.parametrize("name", main.commands)
def test_help_shows_an_example(name):
    assert f"  slimfn {name}" in CliRunner().invoke(main, [name, "--help"]).output.partition("Examples:")[2]


def test_a_mistyped_command_gets_a_suggestion():
    assert "'deploy'" in CliRunner().invoke(main, ["deplyo"]).output


def test_help_imports_none_of_the_machinery():
    code = "import sys, agent.cli; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"trio", "docker", "yaml", "msgspec", "http.client"}.isdisjoint(modules)


def test_different_functions_get_different_valid_image_names():
    assert image_name("default", "hello", "0.0.1", None) == "hello:0.0.1"
    assert image_name("shop", "hello", "2", "ghcr.io/acme/") == "ghcr.io/acme/shop/hello:2"
    assert image_name("default", "Hello", "1", None).startswith("hello-")
