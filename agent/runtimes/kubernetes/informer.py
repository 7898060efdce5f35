"""A copy of all objects of one kind, kept current: list them, then watch from that version on."""

import math
import time
from collections.abc import Callable
from typing import Generic, NoReturn, TypeVar

import msgspec
import trio
from msgspec import Raw, Struct, field

from agent.errors import UserError
from agent.observability.log import log
from agent.runtimes.kubernetes.api import Api, ApiError, Status, refusal
from agent.runtimes.kubernetes.objects import Resource
from agent.scaling.demand import backoff
from agent.tasks import in_slices

R = TypeVar("R", bound=Resource)

_PAGE = 200
_LEAST_PAUSE = 0.2  # between watches, lest a server that ends each at once be flooded
_LONGEST_PAUSE = 5
_STEADY_AFTER = 10


class _Position(Struct, rename="camel"):
    resource_version: str = ""
    rest: str = field(default="", name="continue")


class _Page(Struct):
    metadata: _Position
    items: list[Raw] | None = None


class _Event(Struct):
    type: str
    object: Raw


class Informer(Generic[R]):
    def __init__(self, api: Api, kind: type[R], on_change: Callable[[R | None, R | None], None]) -> None:
        """`on_change` gets an object as it was and as it is."""
        self.objects: dict[str, R] = {}
        self.updated_at = -math.inf
        self._api = api
        self._kind = kind
        self._on_change = on_change
        self._version = ""
        self._failures = 0

    async def load(self) -> None:
        found: dict[str, R] = {}
        position = _Position()
        try:
            while position.rest or not position.resource_version:
                page = msgspec.json.decode(
                    await self._api.page(self._kind.plural, _PAGE, position.rest), type=_Page
                )
                for item in page.items or ():
                    each = msgspec.json.decode(item, type=self._kind)
                    found[each.metadata.name] = each
                if not (position := page.metadata).resource_version:
                    raise msgspec.DecodeError("it has no version")
        except msgspec.DecodeError as error:
            raise ApiError(
                f"the list of {self._kind.plural} is not as Kubernetes sends it: {error}"
            ) from error
        async for name in in_slices([*(self.objects.keys() - found.keys()), *found]):
            self._set(name, found.get(name))
        self._version = position.resource_version
        self._heard()

    async def follow(self) -> NoReturn:
        while True:
            began = time.monotonic()
            try:
                if not self._version:
                    await self.load()
                await self._api.watch(self._kind.plural, self._version, self._on_open, self._on_line)
                self._heard()
            except (UserError, msgspec.DecodeError) as error:
                status = error.status if isinstance(error, ApiError) else 0
                # 410: the server has forgotten our version. 504: it has not got that far, as after a restore.
                if status in (410, 504) or isinstance(error, msgspec.DecodeError):
                    self._version = ""
                if self.updated_at >= began and time.monotonic() > began + _STEADY_AFTER:
                    self._failures = 0  # some proxies drop every quiet connection
                if status != 410:
                    self._failures += 1
                    if self._failures == 2:
                        log.warning(
                            "%s are not followed, so the last known stand: %s", self._kind.plural, error
                        )
            await trio.sleep(min(_LEAST_PAUSE + backoff(self._failures), _LONGEST_PAUSE))

    def _on_open(self) -> None:
        self.updated_at = time.monotonic()

    def _on_line(self, line: bytes) -> None:
        event = msgspec.json.decode(line, type=_Event)
        if event.type == "ERROR":
            raise refusal(msgspec.json.decode(event.object, type=Status).code, bytes(event.object))
        if event.type == "BOOKMARK":
            self._version = msgspec.json.decode(event.object, type=_Page).metadata.resource_version
        else:
            each = msgspec.json.decode(event.object, type=self._kind)
            self._version = each.metadata.resource_version
            self._set(each.metadata.name, None if event.type == "DELETED" else each)
        self._heard()

    def _set(self, name: str, new: R | None) -> None:
        old = self.objects.pop(name, None)
        if new:
            self.objects[name] = new
        if new != old:
            self._on_change(old, new)

    def _heard(self) -> None:
        if self._failures >= 2:
            log.info("%s are followed again", self._kind.plural)
        self.updated_at, self._failures = time.monotonic(), 0
