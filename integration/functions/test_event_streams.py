"""Server-sent events through a real agent."""

import pytest

from integration.harness import Agent, write_function

FASTAPI = """
    import asyncio, os
    from fastapi import FastAPI
    from fastapi.responses import StreamingResponse
    import fdk

    app = FastAPI()

    @app.get("/")
    def events(after: str):
        async def later():
            while not os.path.exists(after):
                await asyncio.sleep(0.005)
            yield "data: first\\n\\n"
        return StreamingResponse(later(), media_type="text/event-stream")

    main = fdk.asgi(app)
"""

GENERATOR = """
    import os, time
    import fdk

    @fdk.function
    def events(request):
        def later():
            yield ""
            while not os.path.exists(request.query["after"]):
                time.sleep(0.005)
            yield "data: first\\n\\n"
        return fdk.Response(later(), headers={"Content-Type": "text/event-stream"})
"""


@pytest.mark.parametrize("code", [FASTAPI, GENERATOR], ids=["fastapi", "generator"])
def test_the_head_arrives_before_the_first_event_is_made(tmp_path, code):
    signal = tmp_path / "head-arrived"
    with (
        Agent(write_function(tmp_path / "events", code)) as agent,
        agent.http.stream("GET", "/function/events", params={"after": str(signal)}) as response,
    ):
        assert response.status_code == 200
        assert response.headers["Content-Type"].startswith("text/event-stream")
        signal.touch()
        assert response.read() == b"data: first\n\n"
