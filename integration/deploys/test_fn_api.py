"""/v2/apps, /v2/fns and /v2/triggers, against what Fn's clients expect."""

import re

import pytest
from openapi_spec_validator import validate

from integration.harness import Agent, unique, write_function

INVOKE = "fnproject.io/fn/invokeEndpoint"
ENDPOINT = "fnproject.io/trigger/httpEndpoint"
ZERO_TIME = "0001-01-01T00:00:00.000Z"


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    folder = write_function(tmp_path_factory.mktemp("api") / "served", triggers=[{"source": "/served"}])
    with Agent(folder) as agent:
        yield agent


@pytest.fixture
def app(agent):
    return agent.api("POST", "apps", {"name": unique("app")})


@pytest.fixture
def fn(agent, app):
    return agent.api("POST", "fns", {"app_id": app["id"], "name": "f", "image": "example/f:1"})


def new_trigger(fn, **fields):
    return {"app_id": fn["app_id"], "fn_id": fn["id"], "name": "t", "type": "http", "source": "/t", **fields}


def test_new_objects_have_fns_fields_and_defaults(agent, app, fn):
    assert app.keys() == {"id", "name", "created_at", "updated_at"}
    assert re.fullmatch("[0-9A-HJKMNP-TV-Z]{26}", app["id"])
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", app["created_at"])
    assert (fn["memory"], fn["timeout"], fn["idle_timeout"], fn["config"]) == (128, 30, 30, {})
    assert fn["annotations"] == {INVOKE: f"{agent.url}/invoke/{fn['id']}"}

    trigger = agent.api("POST", "triggers", new_trigger(fn, created_at=ZERO_TIME, unknown=1))
    assert trigger["annotations"] == {ENDPOINT: f"{agent.url}/t/{app['name']}/t"}
    for path, made in (("apps", app), ("fns", fn), ("triggers", trigger)):
        assert agent.api("GET", f"{path}/{made['id']}") == made
        assert agent.api("GET", f"{path}?app_id={app['id']}&name={made['name']}") == {"items": [made]}


def test_put_merges_and_an_empty_value_deletes(agent, fn):
    path = f"fns/{fn['id']}"
    agent.api("PUT", path, {"config": {"A": "1", "B": "2"}, "annotations": {"x": 0, "y": [1]}, "memory": 256})
    change = {"config": {"A": "", "C": "3"}, "annotations": {"y": ""}, "memory": 0, "name": "g", "image": ""}
    merged = agent.api("PUT", path, change | {"timeout": 86400})
    assert merged["config"] == {"B": "2", "C": "3"}
    assert merged["annotations"] == {"x": 0, INVOKE: fn["annotations"][INVOKE]}
    assert [merged[key] for key in ("name", "image", "memory", "timeout")] == ["f", "example/f:1", 256, 86400]
    assert merged["created_at"] == fn["created_at"] < merged["updated_at"]


def test_putting_back_what_was_fetched_changes_nothing(agent, app, fn):
    assert agent.api("PUT", f"fns/{fn['id']}", fn) == fn
    assert agent.api("PUT", f"apps/{app['id']}", app) == app


def test_syslog_url_is_set_kept_and_cleared(agent, app):
    path = f"apps/{app['id']}"
    agent.api("PUT", path, {"syslog_url": "udp://127.0.0.1:514"})
    assert agent.api("PUT", path, {"config": {"A": "1"}})["syslog_url"] == "udp://127.0.0.1:514"
    assert "syslog_url" not in agent.api("PUT", path, {"syslog_url": ""})


@pytest.mark.parametrize(
    ("fields", "status", "named"),
    [
        ({"name": "f"}, 409, "already exists"),
        ({"name": ""}, 400, "name"),
        ({"name": "a/b"}, 400, "name"),
        ({"name": "n" * 256}, 400, "name"),
        ({"id": "chosen"}, 400, "id"),
        ({"app_id": ""}, 400, "app_id"),
        ({"app_id": "unknown"}, 404, "app not found"),
        ({"image": ""}, 400, "image"),
        ({"image": "../containers/json?"}, 400, "image"),
        ({"image": "slimfn-source:" + "0" * 32}, 400, "not been uploaded"),
        ({"memory": 8193}, 400, "memory"),
        ({"memory": "128"}, 400, "memory"),
        ({"timeout": 86401}, 400, "timeout"),
        ({"idle_timeout": -1}, 400, "idle_timeout"),
        ({"config": {"A": 1}}, 400, "config"),
        ({"config": {"A=B": "1"}}, 400, "config"),
        ({"annotations": {"a b": 1}}, 400, "a b"),
        ({"annotations": {"a": None}}, 400, "no value"),
        ({"annotations": {"a": "x" * 70_000}}, 400, "larger"),
        ({"annotations": dict.fromkeys(map(str, range(101)), 1)}, 400, "at most 100"),
        ({"annotations": {"SlimFaas/ReplicasMin": "few"}}, 400, "SlimFaas/ReplicasMin"),
        ({"annotations": {"slimfn/max_replica": 1}}, 400, "Did you mean 'slimfn/max_replicas'"),
        ({"annotations": {"slimfn/volumes": "./here:/data"}}, 400, "absolute"),
    ],
)
def test_a_function_is_refused_with_the_cause(agent, fn, fields, status, named):
    body = {"app_id": fn["app_id"], "name": "g", "image": "example/g:1", **fields}
    assert named in agent.api("POST", "fns", body, status)["message"]
    assert agent.api("GET", f"fns?app_id={fn['app_id']}") == {"items": [fn]}


@pytest.mark.parametrize(
    ("fields", "status"),
    [
        ({"name": "first"}, 409),
        ({"source": "/orders/{other}"}, 409),
        ({"source": "orders"}, 400),
        ({"source": "/a/*/b"}, 400),
        ({"type": "timer"}, 400),
        ({"fn_id": "unknown"}, 404),
        ({"app_id": "unknown"}, 404),
        ({"created_at": "2020-01-01T00:00:00.000Z"}, 400),
    ],
)
def test_a_trigger_is_refused(agent, fn, fields, status):
    first = agent.api("POST", "triggers", new_trigger(fn, name="first", source="/orders/{id}"))
    agent.api("POST", "triggers", new_trigger(fn, **fields), status)
    assert agent.api("GET", f"triggers?app_id={fn['app_id']}") == {"items": [first]}


def test_an_update_is_held_to_the_same_rules(agent, app, fn):
    other = agent.api("POST", "apps", {"name": unique("app")})
    foreign = agent.api("POST", "fns", {"app_id": other["id"], "name": "f", "image": "example/f:1"})
    agent.api("POST", "triggers", new_trigger(fn, name="first", source="/first"))
    path = "triggers/" + agent.api("POST", "triggers", new_trigger(fn))["id"]
    agent.api("PUT", path, {"source": "/first"}, 409)
    agent.api("PUT", path, {"fn_id": foreign["id"]}, 400)
    agent.api("PUT", f"fns/{fn['id']}", {"id": foreign["id"], "memory": 64}, 400)
    agent.api("PUT", f"apps/{app['id']}", {"name": "renamed"}, 409)
    assert agent.api("GET", f"fns/{foreign['id']}")["memory"] == 128
    assert agent.api("PUT", path, {"name": "u", "source": "/u"})["annotations"][ENDPOINT].endswith("/u")


def test_requests_that_make_no_sense(agent, app):
    for content in (b"", b"{", b"[]", b'{"name": "\xff"}', b'{"annotations": {"a":' + b"[" * 100_000):
        agent.api("POST", "apps", status=400, content=content)
    agent.api("POST", "apps", {"name": app["name"]}, 409)
    agent.api("GET", "fns", status=400)
    agent.api("GET", "apps?cursor=!", status=400)
    agent.api("GET", f"fns/{app['id']}", status=404)
    agent.api("GET", "nothing", status=404)
    agent.api("PATCH", "apps", status=405)
    agent.api("GET", "fns/any/calls", status=410)
    assert agent.api("GET", "fns?app_id=unknown") == agent.api("GET", "apps?name=unknown") == {"items": []}


def pages(agent, query):
    page = agent.api("GET", query)
    yield page["items"]
    while "next_cursor" in page:
        page = agent.api("GET", f"{query}&cursor={page['next_cursor']}")
        yield page["items"]


def test_cursors_visit_each_item_once_even_where_names_repeat(agent, app):
    for name in "dbac":
        fn = agent.api("POST", "fns", {"app_id": app["id"], "name": name, "image": "example/f:1"})
        agent.api("POST", "triggers", new_trigger(fn, source=f"/{name}"))
    query = f"?app_id={app['id']}&per_page="
    assert [[fn["name"] for fn in page] for page in pages(agent, f"fns{query}2")] == [
        ["a", "b"],
        ["c", "d"],
        [],
    ]
    assert agent.api("GET", f"fns{query}2")["next_cursor"] == "Yg"
    assert len(agent.api("GET", f"fns{query}junk")["items"]) == 4
    sources = [trigger["source"] for page in pages(agent, f"triggers{query}3") for trigger in page]
    assert sorted(sources) == ["/a", "/b", "/c", "/d"]
    assert [t["source"] for t in agent.api("GET", f"triggers{query}9&fn_id={fn['id']}")["items"]] == ["/c"]


def test_deleting_an_app_takes_its_functions_and_triggers(agent, app, fn):
    trigger = agent.api("POST", "triggers", new_trigger(fn))
    agent.api("DELETE", f"apps/{app['id']}", status=204)
    for path in (f"apps/{app['id']}", f"fns/{fn['id']}", f"triggers/{trigger['id']}"):
        agent.api("GET", path, status=404)
        agent.api("DELETE", path, status=404)
    assert agent.http.post(f"/invoke/{fn['id']}").status_code == 404


def test_a_served_function_is_listed_but_only_its_files_change_it(agent):
    [app] = agent.api("GET", "apps?name=default")["items"]
    [fn] = agent.api("GET", f"fns?app_id={app['id']}")["items"]
    assert agent.http.post(fn["annotations"][INVOKE]).status_code == 200
    assert "is served from" in agent.api("PUT", f"fns/{fn['id']}", {"memory": 64}, 409)["message"]
    agent.api("DELETE", f"apps/{app['id']}", status=409)
    agent.api("PUT", f"apps/{app['id']}", {"config": {"COLOUR": "green"}})
    assert agent.call("served?act=environment").json()["COLOUR"] == "green"


def test_the_description_is_valid_openapi(agent):
    description = agent.api("GET", "openapi.json")
    validate(description)
    assert description["paths"]["/v2/fns/{id}"].keys() == {"get", "put", "delete"}
    assert "idle_timeout" in description["components"]["schemas"]["FnView"]["properties"]
