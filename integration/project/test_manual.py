"""The README and the manual say what the product does: their examples are run, and their names checked."""

import json
import re
import shlex
import subprocess
import sys

import pytest
import yaml

from integration.harness import (
    REPOSITORY,
    Agent,
    Program,
    require_command,
    run_slimfn,
    slimfaas,
    wait_until,
    write_function,
)

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]
OTHER_PROGRAMS_OPTIONS = {
    "--editable",
    "--seconds",
    "--warm-up",
    "--peer",
    "--unpaused-peer",
    "--plot",
    "--backlog",
    "--functions",
}


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", (REPOSITORY / page).read_text(), re.MULTILINE | re.DOTALL
    )


def curl(page, containing, agent):
    [line] = [
        line
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if "curl" in line and containing in line
    ]
    _, *arguments = shlex.split(line.replace("8080", str(agent.port)), comments=True)
    return subprocess.check_output([require_command("curl"), "-sf", "--noproxy", "*", *arguments], text=True)


def test_the_quick_start(run):
    agent = Agent(workers=True)
    options = " ".join(map(str, agent.command[2:]))
    agent.command = [
        require_command("make"),
        "-C",
        REPOSITORY,
        "run",
        f"VENV={sys.prefix}",
        f"ARGS={options}",
    ]
    with agent:
        try:
            assert json.loads(curl("README.md", "hello", agent)) == {"hello": "Ada"}
            run(
                Program(sys.executable, REPOSITORY / "examples/worker/worker.py", agent.ws_url)
            ).wait_for_line("Registered")
            assert curl("README.md", "greeter", agent) == "Hello, Ada\n"
        finally:
            agent.press_ctrl_c()  # make does not pass a SIGTERM on
            agent.wait_for_exit()


def test_the_readmes_function(tmp_path, serve, runtime):
    (tmp_path / "hello.py").write_text(blocks("README.md", "python")[0])
    assert json.loads(curl("README.md", "hello", serve(tmp_path / "hello.py", *runtime))) == {"hello": "Ada"}


def test_each_function_on_the_page_about_them(tmp_path, serve):
    code = "\n".join(blocks("docs/functions.md", "python"))
    (tmp_path / "test_page.py").write_text(code)
    tests = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"], cwd=tmp_path, capture_output=True
    )
    assert b"2 passed" in tests.stdout, tests.stdout

    expected = {
        "on_asyncio": "tea",
        "on_trio": "tea",
        "shout": "TEA",
        "greet": "Good morning",
        "handler": "TEA",
    }
    config = yaml.safe_load(blocks("docs/functions.md", "yaml")[0])
    for name in (*expected, "main"):
        write_function(tmp_path / "all" / name, code, command=["fdk", "func.py", name], **config)
    agent = serve(tmp_path / "all")
    assert {name: agent.call(name, content="tea").text for name in expected} == expected
    assert agent.call("main/items/tea", "GET").json() == {"name": "tea"}


def test_calling_other_functions(tmp_path, serve):
    write_function(tmp_path / "order", blocks("docs/async.md", "python")[0])
    write_function(tmp_path / "prices")
    write_function(tmp_path / "mailer", annotations=slimfaas(SubscribeEvents="order-created"))
    agent = serve(tmp_path)
    assert agent.result("mailer", agent.call("order", json={}).json()["receipt"]).json()["path"] == "/receipt"
    assert "202 Accepted" in curl("docs/async.md", "welcome", agent)


def test_the_first_worker(serve, run):
    agent = serve(workers=True)
    run(
        Program(
            sys.executable, "-c", blocks("docs/workers.md", "python")[0].replace("5003", str(agent.ws_port))
        )
    )
    wait_until(lambda: agent.http.get("/status-function/greeter").is_success, "the worker")
    assert curl("docs/workers.md", "greeter", agent) == "Hello, Ada"


def test_every_func_yaml_is_served_with_no_warning(tmp_path, serve):
    texts = [
        text
        for page in PAGES
        for text in blocks(page, "yaml")
        if not re.match("Behavior|apiVersion|kind|metadata", text)
    ]
    for number, text in enumerate(texts):
        write_function(tmp_path / f"f{number}", files={"func.yaml": text})
    agent = serve(tmp_path)
    assert len(agent.api("GET", "functions")["items"]) == len(texts) > 10
    assert not agent.lines("warning")


def test_every_command_and_option_exists():
    commands = re.findall(r"^  (\w+)  ", run_slimfn("--help").stdout.partition("Commands:")[2], re.MULTILINE)
    helps = [
        run_slimfn(*command.split(), "--help").stdout for command in (*commands, "queue retry", "queue purge")
    ]
    known = set(re.findall(r"--[a-z][\w-]*", "".join(helps))) | OTHER_PROGRAMS_OPTIONS
    for page in PAGES:
        lines = [
            line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("slimfn ")
        ]
        spans = re.findall(r"`((?:slimfn |--)[^`]*)`", page.read_text())
        for text in (text.partition("|")[0] for text in lines + spans):
            assert set(re.findall(r"(?<!\S)--[a-z][\w-]*", text)) <= known, (page.name, text)
            assert set(re.findall(r"^slimfn ([a-z]+)", text)) <= set(commands), (page.name, text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}, (
                anchor
            )
