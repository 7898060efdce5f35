"""A function with its pool and fleet, on fake replicas."""

import pytest
import trio

from agent.dispatch.call import CallError
from agent.dispatch.function import Function
from agent.dispatch.pool import Pool
from agent.scaling.fleet import Fleet
from agent.scaling.memory import MemoryBudget
from tests.agent_package.fakes import FakeCaller, FakeRuntime, make_call
from tests.agent_package.specs import make_spec


class Served:
    def __init__(self, nursery, runtime=None, budget=None, **func_yaml):
        self.runtime = runtime or FakeRuntime()
        self.function = Function(make_spec(**func_yaml), Pool(max_waiting=100))
        self.fleet = Fleet(self.function, self.runtime.prepare, budget or MemoryBudget(10**6))
        nursery.start_soon(self.fleet.run)

    async def call(self, seconds=0):
        """The name of the replica that answered."""
        caller = FakeCaller()
        await self.function.call(make_call(str(seconds).encode()), caller, self.function.spec.clocks())
        return caller.response.body.decode()

    async def failure(self, seconds=0):
        with pytest.raises(CallError) as raised:
            await self.call(seconds)
        return raised.value.status, str(raised.value)

    async def burst(self, *durations):
        answers = [None] * len(durations)

        async def one(index):
            answers[index] = await self.call(durations[index])

        async with trio.open_nursery() as nursery:
            for index in range(len(durations)):
                nursery.start_soon(one, index)
        return answers

    async def load(self, callers, each, seconds):
        """Callers that each call again as soon as they are answered. Returns all the answers."""
        answers, end = [], trio.current_time() + seconds

        async def keep_calling():
            while trio.current_time() < end:
                answers.append(await self.call(each))

        async with trio.open_nursery() as nursery:
            for _ in range(callers):
                nursery.start_soon(keep_calling)
        return answers
