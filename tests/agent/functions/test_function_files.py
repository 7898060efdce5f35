"""func.yaml and app.yaml as people really write and save them, and finding them."""

import codecs
import json
from pathlib import Path

import pytest

from agent.errors import UserError
from agent.functions.discovery import discover

SAMPLE = (
    "name: resize\nmemory: 256\nconfig:\n  CITY: Köln 🏰\n  KEY: |\n    a\n    b\ntriggers:\n- source: /r\n"
)
SAME_AS_DATA = {
    "name": "resize",
    "memory": 256,
    "config": {"CITY": "Köln 🏰", "KEY": "a\nb\n"},
    "triggers": [{"source": "/r"}],
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def find(files, *paths, warn=pytest.fail):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return discover(map(Path, paths or ["."]), 10_000, warn)


def read(content, name="func.yaml", **options):
    [spec] = find({"f/func.py": "", f"f/{name}": content}, "f", **options)
    return spec


def problem(action, *arguments):
    with pytest.raises(UserError) as raised:
        action(*arguments)
    assert "\n" not in str(raised.value)
    return str(raised.value)


SAVED = {
    "plain": ("func.yaml", SAMPLE),
    "yml": ("func.yml", SAMPLE),
    "crlf": ("func.yaml", SAMPLE.replace("\n", "\r\n")),
    "cr": ("func.yaml", SAMPLE.replace("\n", "\r")),
    "markers": ("func.yaml", f"---\n{SAMPLE}...\n"),
    "quoted number": ("func.yaml", SAMPLE.replace("256", "'256'")),
    "utf-8 with a mark": ("func.yaml", SAMPLE.encode("utf-8-sig")),
    "utf-16 with a mark": ("func.yaml", SAMPLE.replace("\n", "\r\n").encode("utf-16")),
    "utf-16-be with a mark": ("func.yaml", codecs.BOM_UTF16_BE + SAMPLE.encode("utf-16-be")),
    "utf-16-le": ("func.yaml", SAMPLE.encode("utf-16-le")),
    "utf-16-be": ("func.yaml", SAMPLE.encode("utf-16-be")),
    "utf-32": ("func.yaml", SAMPLE.encode("utf-32")),
    "compact json": ("func.json", json.dumps(SAME_AS_DATA, separators=(",", ":"))),
    "json with tabs": ("func.json", json.dumps(SAME_AS_DATA, indent="\t", ensure_ascii=False)),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_means_the_same_however_it_was_saved(way):
    name, content = SAVED[way]
    spec = read(content, name)
    assert (spec.fn.name, spec.fn.memory, spec.fn.config) == ("resize", 256, SAME_AS_DATA["config"])
    assert [trigger.source for trigger in spec.triggers] == ["/r"]


@pytest.mark.parametrize(
    "typed", ["010", "1.10", "no", "True", "2024-01-02", "07:30", "1e3", "0x1F", "null", "", "a\u00a0b"]
)
def test_a_config_value_is_the_text_that_was_typed(typed):
    files = {"app.yaml": f"config:\n  A: {typed}", "f/func.yaml": f"config:\n  on: {typed}", "f/func.py": ""}
    environment = find(files)[0].environment()
    assert (environment["A"], environment["on"]) == (typed, typed)


@pytest.mark.parametrize("content", ["", "# nothing yet\n", "name:\nmemory: ~\nconfig:\ntriggers: null\n"])
def test_an_empty_file_or_value_means_the_default(content):
    spec = read(content)
    assert (spec.qualified_name, spec.fn.memory, spec.clocks().run) == ("f.default", 128, 30)


def test_numbers_may_be_quoted_and_names_may_look_like_numbers():
    spec = read("name: 007\ntimeout: '1.5'\nmax_replicas: '4'\nannotations: {SlimFaas/ReplicasMin: '2'}")
    assert (spec.fn.name, spec.fn.timeout, spec.bounds.minimum, spec.bounds.maximum) == ("007", 1.5, 2, 4)


@pytest.mark.parametrize("value", ["{ReplicaMax: 3}", """'{"ReplicaMax": 3}'"""])
def test_an_annotation_is_plain_yaml_or_a_kubernetes_string(value):
    assert read(f"max_replicas: 5\nannotations:\n  SlimFaas/Scale: {value}").bounds.maximum == 3


def test_merged_keys_yield_to_a_mappings_own():
    assert read("config:\n  <<: {A: 1, B: 2}\n  B: 3").fn.config == {"A": "1", "B": "3"}


@pytest.mark.parametrize(
    ("content", "command"),
    [
        ("command: [node, 1.10]", ("node", "1.10")),
        ("command: node 'my file.js'", ("node", "my file.js")),
        ("entrypoint: /python/bin/fdk /function/func.py handler", ("fdk", "./func.py", "handler")),
        ("command: [go, run, .]", ("go", "run", ".")),
    ],
)
def test_the_command(content, command):
    assert read(content).options.command == command


def test_unknown_keys_are_warned_of_and_those_of_fns_own_tools_are_not():
    warnings = []
    content = "schema_version: 20180708\nbuild_image: fnproject/python\ntimout: 5\n"
    content += "annotations:\n  SlimFaas/ReplicaMin: 1"
    assert read(content, warn=warnings.append).fn.timeout is None
    assert warnings == [
        "f/func.yaml:3: unknown key 'timout' is ignored. Did you mean 'timeout'?",
        "f/func.yaml:5: the annotation SlimFaas/ReplicaMin has no effect."
        " Did you mean 'SlimFaas/ReplicasMin'?",
    ]


@pytest.mark.parametrize(
    ("content", "start"),
    [
        ("name: a\r\n\r\nmemory: 256MB", "3: memory: expected a whole number, got '256MB'"),
        ("\ntimeout: 0", "2: timeout: must be above 0"),
        ("timeout: nan", "1: timeout: must be above 0"),
        ("max_replicas: 0", "1: max_replicas: expected a whole number >= 1"),
        ("name: my function", "1: name: 'my function' may hold only"),
        ("config:\n  A: 1\n  B: [1]", "3: config: B: must be text"),
        ("config:\n  A=B: 1", "2: config: A=B: cannot be an environment variable"),
        ("name: a\nmemory: 1\nname: b", "3: 'name' is set twice; first on line 1"),
        ("\nannotations:\n  SlimFaas/ReplicasMin: few", "3: annotations: SlimFaas/ReplicasMin: expected"),
        ("triggers:\n- {name: t, source: api}", "1: triggers: t: source: must start with /"),
        ("triggers:\n- name: t", "1: triggers: t: source: is missing"),
        ("- name: a", "1: expected settings"),
        ("name: a\nconfig: {A: 1\nmemory: 1", "3: invalid YAML: expected ',' or '}'"),
        ("config:\n\tA: 1", "2: invalid YAML: found a tab"),
        ("name: a\n\x1b", "2: holds the control character U+001B"),
        ("name: a\n# Köln".encode("cp1252"), "2: is not valid UTF-8. Save the file as UTF-8."),
        (codecs.BOM_UTF8 + b"name: a\n#\xf6", "2: is not valid UTF-8"),
        ("memory: 1\nname:\u00a0a\ntimeout: 1", "2: found a no-break"),
        ("name:\u00a0a\ntimeout: 1", "1: found a no-break"),
        ("name:\u00a0a", "1: found a no-break"),
        ("config:\n\u00a0\u00a0A: 1", "2: found a no-break"),
        ("```yaml\nname: a\n```", "1: found a Markdown code fence"),
        ("config: &a {A: *a}", " is nested too deeply, or refers to itself"),
        ("#" * 10_001, " is larger than 10000 bytes (--max-config-file)"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_mistake_is_named_with_its_line(content, start):
    assert problem(read, content).startswith(f"f/func.yaml:{start}")


@pytest.mark.parametrize(
    ("content", "start"),
    [('{\n"name": "a"\n"memory": 1}', "3: invalid JSON"), ('// why\n{\n"name": "a"}', "1: found a comment")],
)
def test_a_mistake_in_json(content, start):
    assert problem(read, content, "func.json").startswith(f"f/func.json:{start}")


def test_aliases_cannot_make_a_small_file_huge():
    levels = [f"  k{n + 1}: &k{n + 1} [{', '.join([f'*k{n}'] * 10)}]" for n in range(9)]
    content = "\n".join(["annotations:", "  k0: &k0 x", *levels])
    assert problem(read, content).endswith("the file expands to more than 100000 values")


@pytest.mark.parametrize("use", ["*a0", "{*a0 : 1}"], ids=["value", "key"])
def test_aliases_cannot_multiply_a_long_text(use):
    levels = [f"  a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}' if n else use] * 10)}]" for n in range(4)]
    content = "\n".join(["annotations:", f"  a0: &a0 {'x' * 9000}", *levels])
    assert (
        problem(read, content) == "f/func.yaml:2: the file's aliases expand to more than 8388608 characters"
    )


@pytest.mark.parametrize("rate", ["100", "0/m", "-1/s", "1.5/s", "10/d", "10/min", "ten/m", "[1]"])
def test_a_rate_limit_that_is_not_a_rate_is_refused(rate):
    assert problem(read, f"rate_limit: {rate}").startswith("f/func.yaml:1: rate_limit: ")


def test_a_tree_of_functions_and_apps():
    ignored = ["a/inner/func.py", ".git/x/func.py", "node_modules/x/func.py", "1/2/3/4/5/func.py"]
    files = dict.fromkeys(["a/func.py", "shop/a/func.py", "group/b/func.py", *ignored], "")
    specs = find(files | {"shop/app.yml": "name: shop", "i/func.yaml": "image: example/i:1"})
    assert [spec.qualified_name for spec in specs] == ["a.default", "b.default", "i.default", "a.shop"]
    assert [spec.source is None for spec in specs] == [False, False, True, False]


def test_a_function_is_the_same_by_whichever_path_it_is_found():
    [spec] = find({"app.yaml": "name: shop", "f/func.py": ""})
    assert find({}, "f") == find({}, "f/func.py") == find({}, "f", ".", "app.yaml") == [spec]


def test_the_platform_overrides_the_function_which_overrides_its_app():
    files = {"app.yaml": "config: {A: app, B: app}", "f/func.yaml": "config: {B: own, FN_NAME: own}"}
    environment = find(files | {"f/func.py": ""})[0].environment()
    assert [environment[name] for name in ("A", "B", "FN_NAME")] == ["app", "own", "f"]


def test_a_lone_file_is_named_for_itself():
    [spec] = find({"hello.py": ""}, "hello.py")
    assert (spec.label, spec.options.command, spec.source.loose) == ("hello", ("fdk", "hello.py"), True)


@pytest.mark.parametrize(
    ("files", "path", "start"),
    [
        ({}, "gone", "gone: no such file or folder"),
        ({"a.txt": ""}, "a.txt", "a.txt: is neither a folder nor a .py file"),
        ({"a/b.py": ""}, "a", "a: holds no function"),
        ({"a/func.yaml": ""}, "a", "a: the handler's file func.py is missing"),
        ({"a/f/func.py": "", "b/f/func.py": ""}, ".", "two functions are named 'f'"),
        ({"app.yaml": "\nname: a.b", "f/func.py": ""}, ".", "app.yaml:2: name: 'a.b' may hold only"),
        (
            {f"{name}/func.yaml": f"image: i\ntriggers:\n- source: /{{{name}}}" for name in "ab"},
            ".",
            "a and b both have the trigger /{b}",
        ),
    ],
)
def test_a_path_that_cannot_be_served_says_why(files, path, start):
    assert problem(find, files, path).startswith(start)
