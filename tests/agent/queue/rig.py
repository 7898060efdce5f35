"""The real queue, pools and tables, on trio's clock and with replicas that a test answers for."""

import sqlite3
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import partial

import trio
from trio.testing import wait_all_tasks_blocked

from agent.dispatch.call import Call
from agent.dispatch.function import Function
from agent.dispatch.pool import Pool
from agent.errors import StorageUnavailable
from agent.http.messages import Response, read_all
from agent.queue.cron import CronTriggers
from agent.queue.enqueue import EnqueueOptions
from agent.queue.service import Queue
from agent.queue.store import QueueStore
from agent.settings import Limits
from agent.storage import migrations
from agent.tasks import plain_nursery
from tests.agent.fakes import make_call
from tests.agent.specs import make_spec

EPOCH = 1_800_000_000  # 2027-01-15 08:00 UTC


class InlineDatabase:
    """SQLite with no thread, since a virtual clock would run on while one worked."""

    def __init__(self):
        self.connection = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
        for statement in migrations.statements_after(0, "memory"):
            self.execute(statement)
        self.full = False
        self.transactions = 0

    def execute(self, sql, parameters=()):
        return self.connection.execute(sql.partition(" FOR UPDATE")[0], parameters).fetchall()

    def require_space(self, size):
        pass

    async def transact(self, work, *, durable=True):
        await trio.lowlevel.checkpoint()
        if self.full:
            raise StorageUnavailable("the database cannot be used: database or disk is full")
        self.transactions += 1
        with self.connection:
            self.execute("BEGIN")
            return work(self)


@dataclass(eq=False)
class Run:
    function: str
    replica: str
    call: Call
    body: bytes
    at: float
    status: int = 0
    over: trio.Event = field(default_factory=trio.Event)

    def answer(self, status):
        self.status = status
        self.over.set()


class ScriptedReplica:
    def __init__(self, rig, function, name, capacity):
        self.name, self.capacity, self.lost = name, capacity, trio.Event()
        self._rig, self._function = rig, function

    async def call(self, call, respond, deadline):
        run = Run(self._function, self.name, call, await read_all(call.body, 1 << 30), trio.current_time())
        self._rig.runs.append(run)
        try:
            if self._rig.script:
                run.answer(await self._rig.script(run))
            await run.over.wait()
        finally:
            run.over.set()
        if isinstance(run.status, Exception):
            raise run.status
        await respond(Response(run.status, [], b"result of " + run.body[:20]))


class Rig:
    """What outlasts a restart. `script(run)` gives each run's status, or else the test answers."""

    def __init__(self, script=None, epoch=EPOCH, **limits):
        self.script, self.epoch, self.limits = script, epoch, Limits(**limits)
        self.database = InlineDatabase()
        self.new_store = partial(QueueStore, elapsed=trio.current_time)
        self.runs = []

    @asynccontextmanager
    async def running(self):
        """Leaving is a crash: nothing gets the chance to write."""
        self.functions = {}
        async with plain_nursery() as self.nursery:
            self.store = self.new_store(self.database, lambda: self.epoch + trio.current_time())
            self.queue = Queue(self.nursery, self.store, self.limits)
            await self.queue.open()
            self.cron = CronTriggers(self.queue, self.store, self.limits.cron_catch_up)
            self.nursery.start_soon(self.cron.run)
            yield self
            self.nursery.cancel_scope.cancel()

    def offer(self, name="f", replicas=1, capacity=1, func_yaml=None, **slimfaas):
        annotations = {f"SlimFaas/{key}": value for key, value in slimfaas.items()}
        spec = make_spec(name=name, annotations=annotations, **func_yaml or {})
        replaced = [self.functions[name]] if name in self.functions else []
        function = self.functions[name] = Function(spec, Pool(max_waiting=100))
        for number in range(replicas):
            self.add_replica(name, f"{name}{number}", capacity)
        self._notify([function], replaced)
        return function

    def add_replica(self, name, replica_name, capacity=1):
        replica = ScriptedReplica(self, name, replica_name, capacity)
        self.nursery.start_soon(self.functions[name].pool.serve, replica)
        return replica

    def withdraw(self, name):
        function = self.functions.pop(name)
        self._notify([], [function])
        return function

    def _notify(self, changed, removed):
        self.queue.follow(changed, removed)
        self.cron.follow(changed, removed)

    async def accept(self, body=b"", name="f", headers=(), **options):
        call = make_call(body, headers=list(headers))
        enqueued = await self.queue.accept(self.functions[name].spec, call, EnqueueOptions(**options))
        return enqueued.id

    async def report(self, call_id, status, name="f"):
        await self.queue.report(self.functions[name].spec, call_id, status, None)

    async def call_back(self, call_id, status):
        """As the route does. Returns whether it was taken."""
        if taken := await self.queue.has_run(await self.queue.find(call_id)):
            await self.report(call_id, status)
        return taken

    async def state(self, call_id):
        await wait_all_tasks_blocked()
        record = await self.queue.find(call_id)
        return record and self.queue.state_of(record)

    async def open_runs(self):
        await wait_all_tasks_blocked()
        return [run for run in self.runs if not run.over.is_set()]

    def rows(self, table):
        return self.database.execute(f"SELECT COUNT(*) FROM {table}")[0][0]


def always(status, seconds=0):
    async def script(run):
        await trio.sleep(seconds)
        return status

    return script
