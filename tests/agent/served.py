"""Functions with their pools, provisioners and scaler, on fake replicas."""

from collections import Counter, defaultdict

import pytest
import trio

from agent.catalog.registry import Registry
from agent.dispatch.call import CallError
from agent.observability.metrics.samples import SampleStore
from agent.runtimes.local_provisioner import LocalProvisioner
from agent.runtimes.memory_budget import MemoryBudget
from agent.scaling.sampler import Sampler
from agent.scaling.scaler import Scaler
from tests.agent.fakes import FakeCaller, FakeRuntime, make_call
from tests.agent.specs import make_spec


class Machine:
    """Its wall clock starts at `epoch`. Each function has its own runtime."""

    def __init__(self, nursery, budget=None, epoch=0):
        def clock():
            return epoch + trio.current_time()

        def provisioner(function):
            return LocalProvisioner(function, self.runtimes[function.spec.fn.name].prepare, budget)

        budget = budget or MemoryBudget(10**6)
        self.runtimes, self.store = defaultdict(FakeRuntime), SampleStore()
        self.registry = Registry(nursery, provisioner, max_waiting=100)
        self.scaler = Scaler(self.registry, self.store, clock)
        self.sampler = Sampler(self.registry, self.store, lambda _: Counter(), 5, clock)
        nursery.start_soon(self.scaler.run)
        nursery.start_soon(self.sampler.run)

    def add(self, specs):
        self.registry.offer(specs)

    def serve(self, name, runtime=None, func_yaml=None, **slimfaas):
        annotations = {f"SlimFaas/{key}": value for key, value in slimfaas.items()}
        return Served(
            None, runtime, machine=self, **{"name": name, "annotations": annotations} | (func_yaml or {})
        )


class Served:
    def __init__(self, nursery, runtime=None, budget=None, machine=None, **func_yaml):
        self.machine, self.name = machine or Machine(nursery, budget), func_yaml.get("name", "f")
        self.runtime = self.machine.runtimes[self.name] = runtime or FakeRuntime()
        self.update(**func_yaml)
        self.function = self.machine.registry.by_name(self.name)

    def update(self, **func_yaml):
        self.machine.add([make_spec(**func_yaml)])

    def remove(self):
        self.machine.registry.offer([], [self.function.spec.fn.id])

    @property
    def ready(self):
        return len(self.function.pool.members)

    @property
    def decision(self):
        return self.machine.scaler.explain([self.function])[self.function]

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
