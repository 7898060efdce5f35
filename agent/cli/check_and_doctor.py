"""`slimfn check` and `slimfn doctor`."""

import dataclasses
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from agent.cli.options import (
    base_image_option,
    data_dir_option,
    json_option,
    listening_options,
    option,
    runtime_options,
)
from agent.cli.output import print_json, say
from agent.errors import UserError
from agent.settings import Settings

if TYPE_CHECKING:
    from agent.cli.diagnosis.findings import Finding
    from agent.functions.spec import FunctionSpec


@click.command()
@click.argument("target", metavar="IMAGE|FOLDER", type=click.Path())
@option("--data", "-d", default="{}", metavar="TEXT", help="The body of each test call.")
@runtime_options
@base_image_option
@json_option
def check(target: str, data: str, as_json: bool, **values: Any) -> None:
    """Test a function against Fn's container contract, rule by rule.

    It needs no agent, and it calls the handler four times. FAIL means that calls would fail, and
    gives exit code 1. `warn` means that the contract asks for more, but slimfn copes.

    \b
    Examples:
      slimfn check example/resize:1
      slimfn check hello/ --runtime docker --data '{"name": "Ada"}'
    """
    import trio

    from agent.cli.diagnosis.fn_contract_check import check_function
    from agent.observability.log import logging_to

    spec = _spec_of(target)
    with logging_to(sys.stderr.fileno(), "info"):
        findings = trio.run(check_function, spec, Settings(**values), os.fsencode(data))
    _report(findings, as_json)


@click.command()
@listening_options
@data_dir_option
@option("--db", metavar="URL", help="The PostgreSQL database to look at, in place of the folder's.")
@runtime_options
@json_option
def doctor(as_json: bool, **values: Any) -> None:
    """Check that this machine can run the agent, and say how to fix what is wrong.

    Give it the options that you give `serve`.

    \b
    Examples:
      slimfn doctor
      slimfn doctor --runtime docker --port 9000
    """
    from agent.cli.diagnosis.machine import examine

    _report(examine(Settings(**values)), as_json)


def _spec_of(target: str) -> "FunctionSpec":
    from msgspec.structs import replace

    from agent.builds.source_files import has_dockerfile
    from agent.cli.packaging import find_functions
    from agent.functions.func_yaml import image_function

    if not os.path.exists(target) and not target.startswith((".", "/")) and not target.endswith(("/", ".py")):
        return image_function("check", target)
    first, *others = find_functions([Path(target)])
    if others:
        raise UserError(f"{target} holds {len(others) + 1} functions. Name the folder of one.")
    if first.source and has_dockerfile(first.source):  # as it would be deployed
        return dataclasses.replace(first, options=replace(first.options, runtime="docker"))
    return first


def _report(results: Iterable["Finding"], as_json: bool) -> None:
    findings = list(results)
    if as_json:
        print_json([dataclasses.asdict(finding) for finding in findings])
    for finding in () if as_json else findings:
        colour = {"ok": "green", "warn": "yellow", "FAIL": "red"}.get(finding.verdict)
        click.secho(f"{finding.verdict:6}", fg=colour, nl=False)
        say(": ".join(filter(None, (finding.subject, finding.detail))))
    if any(finding.verdict == "FAIL" for finding in findings):
        sys.exit(1)
