"""What `slimfn serve` prints once it is ready."""

import shlex
from collections.abc import Callable, Iterator

from agent import __version__
from agent.catalog.registry import Registry
from agent.functions.spec import FunctionSpec

NO_ISOLATION = "Functions run as processes of your user, with no isolation. --runtime docker isolates them."


def banner(
    url: str,
    worker_url: str,
    dashboard: str,
    registry: Registry,
    uses_containers: Callable[[FunctionSpec], bool],
) -> Iterator[str]:
    yield f"slimfn {__version__} is listening on {url}"
    functions = {registry.name_of(function): function.spec for function in registry}
    width = min(max(map(len, functions), default=0), 30)
    for name, spec in functions.items():
        yield f"  {name:{width}}  {url}/function/{name}"
        for trigger in spec.triggers:
            yield f"  {'':{width}}  {trigger.address(url, spec.app)}"
        yield f"  {'':{width}}  {url}/invoke/{spec.fn.id}"
    if worker_url:
        yield f"Workers connect to {worker_url.replace('http', 'ws', 1)}/ws"
    if not all(map(uses_containers, functions.values())):
        yield NO_ISOLATION
    once = "  (signs in once; `slimfn dashboard` prints another)" if "?" in dashboard else ""
    yield f"Dashboard: {dashboard}{once}"
    if functions:
        name = "hello" if "hello" in functions else next(iter(functions))
        yield f"Try: curl {shlex.quote(f'{url}/function/{name}')}"
    else:
        yield "No functions yet. Try: slimfn init hello && slimfn deploy hello"
