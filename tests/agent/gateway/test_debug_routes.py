"""What the debug routes do when the fault is ours."""

import json

from agent.gateway.debug import DebugRoutes
from agent.observability.metrics.samples import SampleStore


def test_an_internal_error_is_a_problem_document_that_tells_nothing(monkeypatch, caplog):
    def fail(*_):
        raise RuntimeError("a detail")

    monkeypatch.setattr(SampleStore, "request", fail)
    response = DebugRoutes(None, None, None, SampleStore())._evaluate(b'{"query": "up"}')
    assert (response.status, response.headers) == (500, [(b"Content-Type", b"application/problem+json")])
    assert json.loads(response.body)["title"] == "Evaluation error"
    assert b"a detail" not in response.body
    assert "a detail" in caplog.text
