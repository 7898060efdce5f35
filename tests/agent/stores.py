"""Sample stores filled from text."""

from agent.observability.metrics.samples import SampleStore
from agent.observability.metrics.text_format import ScrapeParser


def scrape(store, now, text, job="f", pod="f-1", **options):
    """Record these lines, whatever their names."""
    store.request(line.split("{")[0].split()[0] for line in text.splitlines() if line.strip())
    parser = ScrapeParser(store.requested)
    parser.feed(text.encode())
    return store.record(now, job, pod, parser.finish(), **options)


def store_of(series, job="f"):
    """Each series has its values ten seconds apart, and the last at time 0."""
    store = SampleStore()
    for back in range(max(map(len, series.values())), 0, -1):
        lines = [f"{name} {values[-back]}" for name, values in series.items() if len(values) >= back]
        scrape(store, 10 - 10 * back, "\n".join(lines), job)
    return store
