"""A sync official-style handler and asyncio's loop."""

import pytest

from integration.bare_fdk.driver import until

# The body holds statements, so that each test shows what its handler does.
HANDLER = """
import os, sys, threading

async def later(name="done", after="."):
    import asyncio
    await asyncio.sleep(0.01)
    while not os.path.exists(after): await asyncio.sleep(0.005)
    open(name, "w").close()

async def leave(): sys.exit(3)

def handler(ctx, data=None):
    exec(data.getvalue(), globals())
    return globals().pop("result", "ok")
"""


def run(server, statements):
    response = server.call(body=statements.encode())
    assert response.status == 200, server.log
    return response.body.decode()


@pytest.mark.parametrize("imported", ["import asyncio", ""], ids=["at the top", "in the handler"])
@pytest.mark.parametrize("spawn", ["ensure_future", "create_task", "get_event_loop().create_task"])
def test_a_task_runs_after_the_reply_and_beside_asyncio_run(start, folder, imported, spawn):
    server = start(imported + HANDLER)
    run(server, f"import asyncio; task = asyncio.{spawn}(later('first', after='go'))")
    run(server, f"asyncio.run(later('inner')); other = asyncio.{spawn}(later('second', after='go'))")
    assert [(folder / name).exists() for name in ("inner", "first", "second")] == [True, False, False]
    server.client.close()  # as the agent does when it is idle
    (folder / "go").touch()
    until(lambda: (folder / "first").exists() and (folder / "second").exists())
    assert server.log == ""


@pytest.mark.parametrize(
    "statements",
    [
        "task = create_task(later())",
        "asyncio.get_event_loop().call_later(0.01, os.mkdir, 'done')",
        "loop = asyncio.get_event_loop()\n"
        "threading.Timer(0.05, asyncio.run_coroutine_threadsafe, [later(), loop]).start()",
        "tasks = create_task(leave()), create_task(later())",
        "asyncio.get_event_loop().call_soon(asyncio.get_event_loop().stop); task = create_task(later())",
        "asyncio.get_event_loop().close(); task = create_task(later())",
        "asyncio.set_event_loop(asyncio.new_event_loop()); task = asyncio.ensure_future(later())",
    ],
)
def test_other_work_on_the_loop_runs_and_the_replica_lives_on(start, folder, statements):
    server = start("import asyncio\nfrom asyncio import create_task" + HANDLER)
    run(server, statements)
    until((folder / "done").exists)
    assert run(server, "") == "ok"


@pytest.mark.parametrize(
    ("at_import", "statements"),
    [
        ("", "result = asyncio.get_event_loop().run_until_complete(answer())"),
        (
            "",
            "asyncio.set_event_loop(l := asyncio.new_event_loop())\n"
            "result = l.run_until_complete(answer()); l.close()",
        ),
        ("", "try: asyncio.get_running_loop()\nexcept RuntimeError: result = asyncio.run(answer())"),
        (
            "loop = asyncio.new_event_loop(); asyncio.set_event_loop(loop)",
            "result = asyncio.get_event_loop().run_until_complete(loop.create_task(answer()))",
        ),
        (
            "loop = asyncio.new_event_loop(); asyncio.set_event_loop(loop)\n"
            "threading.Thread(target=loop.run_forever).start()",
            "result = asyncio.run_coroutine_threadsafe(answer(), loop).result()",
        ),
    ],
)
def test_a_handler_can_still_run_a_loop_itself(start, at_import, statements):
    server = start(f"import asyncio{HANDLER}\nasync def answer(): return 42\n{at_import}")
    assert [run(server, statements) for _ in range(3)] == ["42"] * 3


def test_a_forked_child_has_a_loop_of_its_own(start):
    statements = """
parents = asyncio.get_event_loop()
if not (child := os.fork()): os._exit(7 if asyncio.get_event_loop() is not parents else 1)
result = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
"""
    assert run(start("import asyncio" + HANDLER), statements) == "7"


def test_a_handler_that_leaves_asyncio_alone_does_not_load_it(start):
    server = start(HANDLER)
    assert [run(server, "result = str('asyncio' in sys.modules)") for _ in range(2)] == ["False"] * 2
