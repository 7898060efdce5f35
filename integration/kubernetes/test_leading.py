"""Only the leader writes. This drives the runtime itself, so that the test can say who leads."""

from contextlib import asynccontextmanager
from types import SimpleNamespace

import trio

from agent.catalog.registry import Registry
from agent.dispatch.pool import PeerLoad
from agent.dispatch.provisioner import ScaleTarget
from agent.functions.func_yaml import image_function
from agent.runtimes.kubernetes.runtime import open_kubernetes
from agent.runtimes.local import LocalReplicas
from agent.settings import Settings
from agent.tasks import plain_nursery
from integration.harness import wait_until
from integration.kubernetes.kubelet import AGENT_IMAGE, FN_IMAGE


@asynccontextmanager
async def runtime(catalog, *, leading, service_url=None):
    agent = SimpleNamespace(leading=leading, asked=0)

    def leads():
        agent.asked += 1
        return agent.leading

    settings = Settings(runtime="kubernetes", sidecar_image=AGENT_IMAGE, service_url=service_url)
    async with plain_nursery() as nursery:
        leadership = SimpleNamespace(leads=leads, is_disconnected=lambda: False)
        cluster = await open_kubernetes(nursery, LocalReplicas(settings, None, None, None), leadership)
        agent.registry = Registry(nursery, cluster.provisioner, 10)
        cluster.offering_to(agent.registry.offer)([image_function(name, FN_IMAGE) for name in catalog], ())
        for function in agent.registry:
            agent.registry.provisioner_of(function).scale_to(ScaleTarget(floor=1, ceiling=4, idle=False))
        yield agent
        nursery.cancel_scope.cancel()


async def until(condition, what):
    await trio.to_thread.run_sync(wait_until, condition, what)


def counts(namespace):
    return {
        each["metadata"]["name"].rsplit("-", 1)[0]: each["spec"]["replicas"]
        for each in namespace.list("deployments")
    }


async def test_a_follower_writes_nothing_and_a_new_leader_catches_up(namespace, kubeconfig, monkeypatch):
    monkeypatch.setenv("KUBECONFIG", str(kubeconfig))
    async with (
        runtime(["theirs"], leading=True, service_url="http://another"),
        runtime(["gone"], leading=True),
    ):
        await until(lambda: len(counts(namespace)) == 2, "both Deployments")
    namespace.add("shop")
    async with runtime(["new"], leading=False) as agent:
        await until(lambda: agent.asked > 8, "a few rounds")
        assert counts(namespace) == {"fn-theirs": 1, "fn-gone": 1, "shop": 0}
        agent.leading = True
        await until(lambda: counts(namespace) == {"fn-theirs": 1, "fn-new": 1, "shop": 1}, "the changes")


async def test_the_leader_takes_another_agents_wake_for_a_call(namespace, kubeconfig, monkeypatch):
    monkeypatch.setenv("KUBECONFIG", str(kubeconfig))
    namespace.add("shop")
    async with runtime([], leading=True) as agent:
        function = agent.registry.by_name("shop")
        agent.registry.provisioner_of(function).scale_to(ScaleTarget(floor=0, ceiling=4))
        await until(lambda: agent.asked > 3, "a few rounds")
        namespace.ask("PATCH", "deployments/shop/scale", {"spec": {"replicas": 1}})
        await until(lambda: function.pool.last_activity > 0, "it to count as activity")


async def test_calls_that_wait_on_other_agents_add_pods(namespace, kubeconfig, monkeypatch):
    monkeypatch.setenv("KUBECONFIG", str(kubeconfig))
    async with runtime(["probe"], leading=True) as agent:
        await until(lambda: counts(namespace) == {"fn-probe": 1}, "the floor")
        agent.registry.by_name("probe").pool.peer_load = PeerLoad(waiting=3)
        await until(lambda: counts(namespace) == {"fn-probe": 3}, "a pod for each")
