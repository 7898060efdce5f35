"""The queue under any order of calls, answers, callbacks, crashes and an operator's commands."""

import threading
from collections import Counter
from concurrent.futures import Future
from functools import wraps

import trio
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from trio.testing import MockClock, wait_all_tasks_blocked

from agent.queue.lifecycle import State
from tests.agent.queue.rig import Rig, always

PARALLEL, PER_POD, REPLICAS, TRIES = 3, 2, 2, 3
SETTINGS = {
    "NumberParallelRequest": PARALLEL,
    "NumberParallelRequestPerPod": PER_POD,
    "Configuration": {"DefaultAsync": {"HttpTimeout": 20, "TimeoutRetries": [2, 4]}},
}
choices = st.integers(0, 100)


def in_trio(method):
    """Hypothesis's steps are plain functions, so the queue has a thread, and each step visits it."""

    @wraps(method)
    def visit(self, **arguments):
        async def step():
            await method(self, **arguments)
            await wait_all_tasks_blocked()

        trio.from_thread.run(step, trio_token=self.token)

    return visit


class QueueMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.rig, self.clock = Rig(), MockClock()
        self.bodies = {}  # of each call that was accepted and not purged, in order
        self.keys = {}
        self.reported_done = set()
        started = Future()
        self.thread = threading.Thread(target=lambda: trio.run(self.main, started, clock=self.clock))
        self.thread.start()
        self.token = started.result(10)

    async def main(self, started):
        async with trio.open_nursery() as self.nursery:
            await self.nursery.start(self.agent)
            started.set_result(trio.lowlevel.current_trio_token())
            await trio.sleep_forever()

    async def agent(self, task_status):
        self.crashing = trio.Event()
        async with self.rig.running():
            self.offer()
            task_status.started()
            await self.crashing.wait()

    def offer(self):
        self.function_id = self.rig.offer(replicas=REPLICAS, capacity=5, **SETTINGS).spec.fn.id

    def states(self):
        return dict(self.rig.database.execute("SELECT id, state FROM calls"))

    def pick(self, choice):
        return list(self.bodies)[choice % len(self.bodies)]

    @rule(count=st.integers(1, 4), large=st.booleans())
    @in_trio
    async def accept(self, count, large):
        for _ in range(count):
            body = b"%d" % len(self.bodies) * (40_000 if large else 1)
            self.bodies[await self.rig.accept(body)] = body

    @rule(key=st.sampled_from("ab"))
    @in_trio
    async def accept_with_key(self, key):
        call_id = await self.rig.accept(b"keyed", key=key)
        assert (call_id == self.keys.get(key)) == (self.keys.get(key) in self.bodies)
        self.keys[key], self.bodies[call_id] = call_id, b"keyed"

    @rule(choice=choices, status=st.sampled_from([200, 202, 202, 400, 500, 500]))
    @in_trio
    async def answer(self, choice, status):
        if running := await self.rig.open_runs():
            running[choice % len(running)].answer(status)

    @precondition(lambda self: self.bodies)
    @rule(choice=choices, status=st.sampled_from([200, 500]))
    @in_trio
    async def call_back(self, choice, status):
        call_id = self.pick(choice)
        if await self.rig.call_back(call_id, status):
            assert call_id in {run.call.id for run in self.rig.runs}
            self.reported_done |= {call_id} if status == 200 else set()
        else:
            assert call_id not in {run.call.id for run in await self.rig.open_runs()}

    @rule(seconds=st.sampled_from([1, 3, 25]))
    @in_trio
    async def wait(self, seconds):
        self.clock.jump(seconds)

    @rule()
    @in_trio
    async def crash(self):
        self.crashing.set()
        await wait_all_tasks_blocked()
        await self.nursery.start(self.agent)

    @rule()
    @in_trio
    async def requeue(self):
        dead = list(self.states().values()).count("dead")
        assert await self.rig.queue.requeue([self.function_id]) == dead

    @rule()
    @in_trio
    async def purge(self):
        dead = [call_id for call_id, state in self.states().items() if state == "dead"]
        assert await self.rig.queue.purge([self.function_id], State.DEAD) == len(dead)
        for call_id in dead:
            del self.bodies[call_id]

    @invariant()
    def nothing_is_lost_or_invented(self):
        assert self.states().keys() == self.bodies.keys()
        assert all(self.bodies.get(run.call.id, run.body) == run.body for run in self.rig.runs)

    @invariant()
    def exactly_those_that_did_their_work_have_succeeded(self):
        done = self.reported_done | {run.call.id for run in self.rig.runs if run.status == 200}
        succeeded = {call_id for call_id, state in self.states().items() if state == "succeeded"}
        assert succeeded == done & self.bodies.keys()

    @invariant()
    def the_tallies_are_the_tables(self):
        assert +self.rig.store.counts[self.function_id] == Counter(self.states().values())
        [(size,)] = self.rig.database.execute("SELECT TOTAL(size) FROM calls")
        assert self.rig.store.sizes.total() == size

    @invariant()
    @in_trio
    async def limits_hold_and_room_is_used(self):
        running = await self.rig.open_runs()
        members = self.rig.functions["f"].pool.members
        assert len(running) <= PARALLEL
        assert all(count <= PER_POD for count in Counter(run.replica for run in running).values())
        if self.rig.queue.counts(self.function_id)[State.QUEUED]:
            assert len(running) == PARALLEL or all(member.shares == PER_POD for member in members)
        assert all(run.call.try_info.number <= TRIES for run in self.rig.runs)
        assert all(run.call.try_info.last == (run.call.try_info.number == TRIES) for run in self.rig.runs)

    @in_trio
    async def finish_all(self):
        self.rig.script = always(200)
        for _ in range(8):
            for run in await self.rig.open_runs():
                run.answer(200)
            await wait_all_tasks_blocked()
            self.clock.jump(25)

    def teardown(self):
        try:
            self.finish_all()
            assert set(self.states().values()) <= {"succeeded", "dead"}
            needed = "SELECT id FROM calls WHERE state = 'dead'"
            for table in ("requests", "pieces"):
                assert not self.rig.database.execute(f"SELECT id FROM {table} WHERE id NOT IN ({needed})")
        finally:
            trio.from_thread.run_sync(self.nursery.cancel_scope.cancel, trio_token=self.token)
            self.thread.join()


TestQueue = QueueMachine.TestCase
TestQueue.settings = settings(max_examples=60, stateful_step_count=40, derandomize=True, deadline=None)
