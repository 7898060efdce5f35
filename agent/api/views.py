"""Fn's objects as its API shows them."""

from typing import Any, Generic, TypeVar

from msgspec import Struct

from agent.api.endpoints import ApiRequest
from agent.catalog.contents import Contents
from agent.catalog.edits import HTTP_ENDPOINT, INVOKE_ENDPOINT, shown_timeouts
from agent.functions.model import App, Fn, Record, Trigger

T = TypeVar("T")


class View(Struct, kw_only=True, omit_defaults=True):
    id: str
    name: str
    annotations: dict[str, Any] = {}
    created_at: str
    updated_at: str


class AppView(View, kw_only=True):
    config: dict[str, str] = {}
    syslog_url: str = ""
    shape: str = ""


class FnView(View, kw_only=True):
    app_id: str
    image: str
    memory: int
    timeout: int
    idle_timeout: int
    config: dict[str, str]
    shape: str = ""


class TriggerView(View, kw_only=True):
    app_id: str
    fn_id: str
    type: str
    source: str


class Page(Struct, Generic[T], omit_defaults=True):
    items: list[T]
    next_cursor: str = ""


VIEWS: dict[type[Record], type[View]] = {App: AppView, Fn: FnView, Trigger: TriggerView}


def view_of(record: Record, contents: Contents, request: ApiRequest) -> View:
    kind, base_url = VIEWS[type(record)], request.base_url
    fields = {name: getattr(record, name) for name in kind.__struct_fields__}
    if isinstance(record, App | Fn):
        fields["config"] = request.config(record.config)
    if isinstance(record, App) and not request.identity.may_manage:
        fields["syslog_url"] = ""  # it may hold a password
    if isinstance(record, Fn):
        fields |= shown_timeouts(record)
        fields["annotations"] = record.annotations | {INVOKE_ENDPOINT: f"{base_url}/invoke/{record.id}"}
    elif isinstance(record, Trigger) and record.type == "http":
        url = record.address(base_url, contents.get(App, record.app_id))
        fields["annotations"] = record.annotations | {HTTP_ENDPOINT: url}
    return kind(**fields)
