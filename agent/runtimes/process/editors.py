"""--debugpy: the functions to which an editor can attach."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from msgspec import structs

from agent.catalog.registry import Offer
from agent.errors import UserError
from agent.functions.spec import FunctionSpec
from agent.observability.log import log
from fdk.wire import DEBUGPY_VARIABLE


class Editors:
    def __init__(self, ports: Iterable[tuple[str, int]] = ()) -> None:
        self._ports = dict(ports)
        self._folder = _debugpy_folder() if self._ports else None

    def variables(self, spec: FunctionSpec) -> dict[str, str]:
        port = self._port(spec)
        return {DEBUGPY_VARIABLE: f"{port}:{self._folder}"} if port else {}

    def offering_to(self, offer: Offer) -> Offer:
        """Each of these functions gets one lasting replica, since an editor attaches to one process."""

        def pinned(specs: Iterable[FunctionSpec], withdrawn: Collection[str]) -> None:
            given = list(specs)
            for name in unseen - {name for spec in given for name in (spec.fn.name, spec.qualified_name)}:
                log.warning("--debugpy names %r, but no function has that name yet", name)
            unseen.clear()
            offer([_with_one_replica(spec) if self._port(spec) else spec for spec in given], withdrawn)

        unseen = set(self._ports)

        return pinned if self._ports else offer

    def _port(self, spec: FunctionSpec) -> int | None:
        return self._ports.get(spec.qualified_name) or self._ports.get(spec.fn.name)


def _with_one_replica(spec: FunctionSpec) -> FunctionSpec:
    options = structs.replace(spec.options, max_replicas=1, pause=False)
    return replace(spec, options=options, slimfaas=structs.replace(spec.slimfaas, replicas_min=1))


def _debugpy_folder() -> Path:
    if not ((found := find_spec("debugpy")) and found.origin):
        raise UserError("--debugpy needs that package where slimfn is installed: pip install debugpy")
    return Path(found.origin).parent
