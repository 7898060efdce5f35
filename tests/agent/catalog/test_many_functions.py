"""A change or a call concerns only its own functions, and the result is what a fresh start would give."""

import random
import sys
from contextlib import suppress

import pytest
import trio

import agent
from agent.catalog.catalog import Catalog
from agent.catalog.deployment import DeployedApp, DeployedTrigger, Deployment, deploy
from agent.catalog.secrets import SecretCodec
from agent.errors import UserError
from agent.functions.model import App, Fn, Trigger
from agent.storage.uploads import Uploads
from tests.agent.fakes import FakeCaller, make_call
from tests.agent.queue.rig import InlineDatabase
from tests.agent.served import Machine


async def open_catalog(nursery, folder, database):
    async def no_version(image):
        return ""

    registry = Machine(nursery).registry
    catalog = Catalog(
        database, Uploads(folder / "u", 0), no_version, registry.offer, registry.has_workers, SecretCodec()
    )
    await catalog.open([])
    return catalog, registry


def deployment(name, app="default", sources=None, **annotations):
    triggers = [DeployedTrigger(name=f"t{n}", source=each) for n, each in enumerate(sources or [f"/{name}"])]
    annotations = {f"SlimFaas/{key}": value for key, value in annotations.items() if value}
    wanted = Deployment(
        app=DeployedApp(name=app), name=name, image="i", triggers=triggers, annotations=annotations
    )
    return lambda contents: deploy(contents, wanted)


async def lines_run(work):
    """In the agent's own code, which unlike a time is the same in every run."""
    count = 0

    def trace(frame, event, argument):
        nonlocal count
        count += (ours := frame.f_code.co_filename.startswith(agent.__path__[0]))
        return trace if ours else None

    await trio.sleep(5)
    before = sys.gettrace()
    sys.settrace(trace)
    try:
        await work()
        await trio.sleep(5)
    finally:
        sys.settrace(before)
    return count


async def test_a_deploy_a_call_and_a_deletion_do_no_more_among_many(autojump_clock, tmp_path):
    async def work():
        fn = (await catalog.change(deployment("new", DependsOn="f1"))).subject
        function = registry.by_name("new")
        await function.call(make_call(b"0"), FakeCaller(), function.spec.clocks())
        await catalog.change(lambda contents: contents.removal(fn))

    counts = []
    for others in 10, 300:
        async with trio.open_nursery() as nursery:
            catalog, registry = await open_catalog(nursery, tmp_path, InlineDatabase())
            for number in range(others):
                await catalog.change(deployment(f"f{number}"))
            counts.append(await lines_run(work))
            nursery.cancel_scope.cancel()
    assert counts[1] < counts[0] * 1.05


@pytest.mark.parametrize("seed", range(5))
async def test_any_changes_leave_what_a_fresh_start_finds(autojump_clock, nursery, tmp_path, seed):
    def offered(registry):
        routes = [
            registry.by_trigger(app, path.encode()) for app in apps for path in ("/p", "/q", "/q/1", "/r")
        ]
        return (
            {
                each.spec.qualified_name: (each.spec.fn, each.spec.app, {t.id for t in each.spec.triggers})
                for each in registry
            },
            [match and match.target.spec.qualified_name for match in routes],
            [{each.spec.qualified_name for each in registry.by_event(event)} for event in "ef"],
            [name for name in names if registry.by_name(name)],
        )

    chance, database, names, apps = random.Random(seed), InlineDatabase(), "abc", ("default", "shop")
    catalog, registry = await open_catalog(nursery, tmp_path, database)
    for _ in range(60):
        records = catalog.contents.all(chance.choice([App, Fn, Fn, Trigger]))
        with suppress(UserError):
            if records and chance.random() < 0.3:
                await catalog.change(lambda contents: contents.removal(chance.choice(records[:1])))  # noqa: B023
            else:
                sources = chance.sample(["/p", "/q", "/q/{x}", "/q/*", "/r"], chance.randint(1, 2))
                links = {
                    "DependsOn": chance.choice(["", *names]),
                    "SubscribeEvents": chance.choice(["", "e", "e,f"]),
                }
                await catalog.change(deployment(chance.choice(names), chance.choice(apps), sources, **links))
        fresh_catalog, fresh_registry = await open_catalog(nursery, tmp_path, database)
        assert catalog.contents.records == fresh_catalog.contents.records
        assert offered(registry) == offered(fresh_registry)
