"""Running a test on both event loops, with a client that is connected to the scripted server."""

import asyncio
import inspect
from contextlib import asynccontextmanager
from functools import partial, wraps

import anyio
import pytest
from anyio.lowlevel import checkpoint
from trio.testing import MockClock

from slimfaas_client import SlimFaasClient, SlimFaasClientConfig
from tests.slimfaas_client.scripted_server import scripted_server

# No limit runs out on a loaded machine, unless a test asks for it.
PATIENT = {"reconnect_delay": 0, "connect_timeout": 600, "drain_timeout": 600, "cancel_grace": 600}


class Clock:
    """Time that stands still until the test moves it."""

    def __init__(self):
        self.mock = MockClock()

    def new_asyncio_loop(self):
        loop = asyncio.new_event_loop()
        loop.time = self.mock.current_time
        return loop

    async def advance(self, seconds, steps=1):
        for _ in range(steps):
            await settle()
            self.mock.jump(seconds / steps)
        await settle()


async def settle():
    """Let every task that needs no input run until it waits."""
    for _ in range(20):
        await checkpoint()


async def until(condition):
    while not condition():
        await checkpoint()


def on_both_loops(test):
    """Run an async test on asyncio and on trio. One that takes `clock` runs on virtual time."""
    parameters = inspect.signature(test).parameters

    @wraps(test)
    def run(backend, **arguments):
        options = {}
        if "clock" in parameters:
            arguments["clock"] = clock = Clock()
            options = {"clock": clock.mock} if backend == "trio" else {"loop_factory": clock.new_asyncio_loop}
        anyio.run(partial(test, **arguments), backend=backend, backend_options=options)

    names = ["backend", *(name for name in parameters if name != "clock")]
    run.__signature__ = inspect.Signature(
        [inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY) for n in names]
    )
    return pytest.mark.parametrize("backend", ["asyncio", "trio"])(run)


class Client(SlimFaasClient):
    def __init__(self, url, config=None, **options):
        super().__init__(url, config or SlimFaasClientConfig("worker"), **PATIENT | options)
        self.returned = anyio.Event()

    async def run(self):
        await self.run_forever()
        self.returned.set()


@asynccontextmanager
async def in_background(*jobs):
    async with anyio.create_task_group() as tasks:
        for job in jobs:
            tasks.start_soon(job)
        yield
        tasks.cancel_scope.cancel()


@asynccontextmanager
async def started(tls=None, **options):
    async with scripted_server(tls) as server:
        client = Client(server.url, **options)
        async with in_background(client.run):
            yield client, server


@asynccontextmanager
async def connected(extensions=None, **options):
    """A client that echoes sync requests and answers async ones with 200, and the server's end of it."""
    async with started(**options) as (client, server):
        client.on_sync_request(echo)
        client.on_async_request(Recorder().handle)
        peer = await server.register(**({"extensions": extensions} if extensions else {}))
        await client.wait_connected()
        yield client, peer


async def echo(request):
    await request.response.write(await request.body.readall())


class Recorder:
    """A handler that keeps what it is given. If `held`, it returns only once `release` is set."""

    def __init__(self, result=200, held=False):
        self.seen, self.result = [], result
        self.entered, self.release, self.cancelled = anyio.Event(), anyio.Event(), anyio.Event()
        if not held:
            self.release.set()

    async def handle(self, call):
        self.seen.append(call)
        self.entered.set()
        try:
            await self.release.wait()
        except anyio.get_cancelled_exc_class():
            self.cancelled.set()
            raise
        return self.result
