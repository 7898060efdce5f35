"""Starting the loops that take samples and scale functions."""

from typing import NamedTuple

import trio

from agent.catalog.registry import Registry
from agent.observability.metrics.samples import SampleStore
from agent.scaling.sampler import QueueCounts, Sampler
from agent.scaling.scaler import Scaler


class Scaling(NamedTuple):
    samples: SampleStore
    scaler: Scaler
    sampler: Sampler


def start_scaling(
    nursery: trio.Nursery, registry: Registry, counts: QueueCounts, interval: float, namespace: str
) -> Scaling:
    samples = SampleStore(namespace)
    scaler, sampler = Scaler(registry, samples), Sampler(registry, samples, counts, interval)
    nursery.start_soon(scaler.run)
    nursery.start_soon(sampler.run)
    return Scaling(samples, scaler, sampler)
