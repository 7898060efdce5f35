"""`slimfn build` and `slimfn deploy`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from agent.cli.options import base_image_option, option, with_agent
from agent.cli.output import say, say_on_stderr, warn
from agent.cli.rollout import no_check_option, require_passed, roll_out
from agent.errors import UserError

if TYPE_CHECKING:
    from agent.cli.client import AgentClient

paths_argument = click.argument("paths", nargs=-1, type=click.Path(path_type=Path), metavar="[PATH]...")
registry_option = option(
    "--registry",
    envvar=["SLIMFN_REGISTRY", "FN_REGISTRY"],
    metavar="PREFIX",
    help="Where images are pushed, as in ghcr.io/acme. Uses your `docker login`.",
)


@click.command()
@paths_argument
@option("--tag", "-t", metavar="IMAGE", show_default="NAME:VERSION", help="The image's name.")
@registry_option
@option("--push", is_flag=True, help="Push each image too.")
@base_image_option
def build(
    paths: tuple[Path, ...], tag: str | None, registry: str | None, push: bool, base_image: str | None
) -> None:
    """Build an image of each function in PATH.

    The default PATH is this folder. A folder's own Dockerfile is used if it has one. The names of
    the images go to stdout, and progress to stderr.

    \b
    Examples:
      slimfn build hello
      slimfn build shop/ --registry ghcr.io/acme --push
    """
    from agent.cli import packaging

    buildable = [(spec, spec.source) for spec in packaging.find_functions(paths) if spec.source]
    if not buildable:
        raise UserError("there is nothing to build: func.yaml names an `image` already")
    if tag and len(buildable) > 1:
        raise UserError(f"--tag names one image, but there are {len(buildable)} functions")
    if push and not (tag or registry):
        raise UserError("--push needs a place to push to: give --registry or --tag")
    for spec, source in buildable:
        name = tag or packaging.image_name(spec.app.name, spec.fn.name, source.version, registry)
        packaging.run_build_steps(source)
        packaging.build_image(spec, name, base_image, push=push)
        say(name)


@click.command()
@paths_argument
@option("--app", metavar="APP", show_default="app.yaml's, or `default`", help="The app to deploy into.")
@registry_option
@base_image_option
@no_check_option
@with_agent
def deploy(
    agent: "AgentClient",
    paths: tuple[Path, ...],
    app: str | None,
    registry: str | None,
    base_image: str | None,
    no_check: bool,
) -> None:
    """Give each function in PATH to a running agent, which keeps it.

    The default PATH is this folder. An agent that runs processes gets the source. Otherwise, or with
    a Dockerfile or a --registry, an image is built here.

    Calls move to the new code only once a replica of each function has loaded it. If one does not,
    nothing changes.

    \b
    Examples:
      slimfn deploy hello
      slimfn deploy shop/       # a whole app
      slimfn deploy hello --url https://fn.example.com --registry ghcr.io/acme
    """
    import msgspec

    from agent.builds.images import short_id
    from agent.catalog.deployment import Deployment
    from agent.cli import packaging

    specs = packaging.find_functions(paths)
    info = agent.ask("GET", "/v2/agent")
    if "image_repository" not in info:
        raise UserError(
            f"the agent at {agent.url} is of an older release. Upgrade it, or use its own `slimfn`."
        )
    deployments, tags = [], {}
    for spec in specs:
        deployment = Deployment.of(spec, spec.fn.image)
        deployment.app.name = app or spec.app.name
        deployments.append(deployment)
        if not (source := spec.source):
            continue
        packaging.run_build_steps(source)
        if info["runtime"] == "process" and not registry and not packaging.needs_image(spec):
            with packaging.archived(spec) as archive:
                deployment.image = agent.ask("POST", "/v2/sources", archive)["image"]
            continue
        if not registry and not agent.is_local:
            warn("with no --registry the image stays on this machine, where the agent may not find it")
        name = packaging.image_name(deployment.app.name, spec.fn.name, source.version, registry)
        base = base_image or info["base_image"]
        image_id = packaging.build_image(spec, name if registry else None, base, push=bool(registry))
        own_name = f"{info['image_repository']}:{short_id(image_id)}"
        deployment.image, deployment.image_id = name if registry else own_name, image_id
        if not registry or (agent.is_local and info["runtime"] != "kubernetes"):
            tags[own_name] = image_id

    with packaging.tagged(tags):
        body = {"deployments": msgspec.to_builtins(deployments), "check": not no_check}
        result = roll_out(agent, "POST", "/v2/rollouts", body)
    require_passed(result)
    for function in result["functions"]:
        say_on_stderr(f"{function['name']}: calls go to revision {function['revision']}")
    for function in result["functions"]:
        say(f"Deployed {function['name']} as a {function['runs_as']}: {function['url']}")
        for url in function["triggers"].values():
            say(f"  {url}")
