"""How long a web server may take to become ready, on virtual time."""

from contextlib import asynccontextmanager
from types import SimpleNamespace

import trio
import trio.testing

from agent.replicas.web import WebReplica
from agent.runtimes.local import LocalReplicas
from agent.runtimes.socket_folders import SocketRoot
from agent.settings import Settings
from tests.agent.specs import make_spec


async def test_a_server_may_take_as_long_to_start_as_its_callers_will_wait(
    tmp_path, monkeypatch, autojump_clock
):
    async def probe(replica, path):
        return "" if trio.current_time() >= 100 else "not yet"

    async def address():
        return "127.0.0.1", 1

    @asynccontextmanager
    async def launcher(launch):
        yield SimpleNamespace(name="slow", ended=trio.Event(), address=address, own_addresses=())

    async def prepare(spec):
        return launcher

    monkeypatch.setattr(WebReplica, "_probe", probe)
    replicas = LocalReplicas(Settings(), SocketRoot(tmp_path, "s"), SimpleNamespace(prepare=prepare), None)
    spec = make_spec(protocol="http")
    async with (await replicas.prepare(spec))() as replica:
        assert (replica.name, round(trio.current_time()), spec.clocks().run) == ("slow", 100, 120)
