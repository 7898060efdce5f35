"""/v2/apps, /v2/fns and /v2/triggers, as Fn serves them."""

import base64
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from agent.api.endpoints import ApiRequest, Endpoint
from agent.api.views import VIEWS, Page, View, view_of
from agent.catalog import edits
from agent.catalog.catalog import Catalog
from agent.catalog.contents import Change, Contents, noun
from agent.functions.model import App, Fn, Record, Trigger
from agent.functions.values import InvalidValue
from agent.http.messages import Response
from agent.queue.service import Queue

_PER_PAGE, _MOST_PER_PAGE = 30, 100
_PAGING = {"cursor": "The last page's next_cursor.", "per_page": "30 by default, and 100 at most."}


@dataclass(frozen=True)
class _Collection:
    catalog: Catalog
    queue: Queue
    path: str
    kind: type[Record]
    body: type[edits.Body]
    filters: tuple[str, ...]
    creation: Callable[[Contents, Any], Change]
    merge: Callable[[Any, Any], Change]

    def endpoints(self) -> Iterator[Endpoint]:
        name, one, view = noun(self.kind), self.path + "/{id}", VIEWS[self.kind]
        query = {key: "Required." if key == "app_id" else "An exact match." for key in self.filters} | _PAGING
        page = Page[view]  # type: ignore[valid-type]
        yield Endpoint("GET", self.path, f"List {name}s by name", self.list, reply=page, query=query)
        yield Endpoint("POST", self.path, f"Create one {name}", self.create, self.body, view)
        yield Endpoint("GET", one, f"Get one {name}", self.get, reply=view)
        yield Endpoint("PUT", one, f"Merge fields into one {name}", self.update, self.body, view)
        yield Endpoint("DELETE", one, f"Delete one {name}, and all that it owns", self.delete, status=204)

    async def list(self, request: ApiRequest) -> Page[View]:
        filters = {key: request.query[key] for key in self.filters if key in request.query}
        if "app_id" in self.filters and "app_id" not in filters:
            raise InvalidValue(("app_id",), "is missing from the query")
        asked = request.query.get("per_page", "")
        size = min(int(asked), _MOST_PER_PAGE) if re.fullmatch("[1-9][0-9]{0,17}", asked) else _PER_PAGE
        after = _read_cursor(request.query.get("cursor", ""))
        records = self.catalog.contents.all(self.kind, **filters)
        rest = sorted((record for record in records if _position(record) > after), key=_position)
        cursor = _cursor(*rest[size - 1 : size + 1]) if len(rest) >= size else ""
        return Page([self._view(record, request) for record in rest[:size]], cursor)

    async def get(self, request: ApiRequest) -> View:
        return self._view(self.catalog.contents.get(self.kind, request.parameters["id"]), request)

    async def create(self, request: ApiRequest) -> View:
        body = await request.json(self.body)
        if body.id:
            raise InvalidValue(("id",), "is chosen by the agent; leave it out")
        change = await self.catalog.change(
            lambda contents: self.creation(contents, body), request.identity.name
        )
        return self._view(change.subject, request)

    async def update(self, request: ApiRequest) -> View:
        body, record_id = await request.json(self.body), request.parameters["id"]
        if body.id and body.id != record_id:
            raise InvalidValue(("id",), "differs from the one in the path")
        change = await self.catalog.change(
            lambda contents: self.merge(contents.get(self.kind, record_id), body), request.identity.name
        )
        return self._view(change.subject, request)

    async def delete(self, request: ApiRequest) -> Response:
        record_id = request.parameters["id"]
        change = await self.catalog.change(
            lambda contents: contents.removal(contents.get(self.kind, record_id)), request.identity.name
        )
        gone = [record.id for record in change.remove if isinstance(record, Fn)]
        # Fn's clients expect no body.
        return Response(204, [(b"Slimfn-Dead-Letters", b"%d" % await self.queue.abandon(gone))])

    def _view(self, record: Record, request: ApiRequest) -> View:
        return view_of(record, self.catalog.contents, request)


def fn_endpoints(catalog: Catalog, queue: Queue) -> Iterator[Endpoint]:
    for collection in (
        ("/v2/apps", App, edits.AppBody, ("name",), edits.create_app, edits.update_app),
        ("/v2/fns", Fn, edits.FnBody, ("app_id", "name"), edits.create_fn, edits.update_fn),
        (
            "/v2/triggers",
            Trigger,
            edits.TriggerBody,
            ("app_id", "fn_id", "name"),
            edits.create_trigger,
            edits.update_trigger,
        ),
    ):
        yield from _Collection(catalog, queue, *collection).endpoints()
    for tail in ("", "/{call_id}", "/{call_id}/log"):
        yield Endpoint("GET", "/v2/fns/{id}/calls" + tail, "Withdrawn by Fn; use /v2/logs", _gone, status=410)


async def _gone(request: ApiRequest) -> Response:
    return Response(410)


def _position(record: Record) -> tuple[str, str]:
    return record.name, record.id


def _cursor(last: Record, following: Record | None = None) -> str:
    """Fn's is the last name. That would skip a trigger of the same name, so there we add the id."""
    text = f"{last.name}/{last.id}" if following and following.name == last.name else last.name
    return base64.urlsafe_b64encode(text.encode()).decode().rstrip("=")


def _read_cursor(cursor: str) -> tuple[str, str]:
    try:
        text = base64.b64decode(cursor + "=" * (-len(cursor) % 4), b"-_", validate=True).decode()
    except ValueError as error:
        raise InvalidValue(("cursor",), "is not one that a list returned") from error
    name, _, record_id = text.partition("/")
    return name, record_id or "~"  # which sorts after every id
