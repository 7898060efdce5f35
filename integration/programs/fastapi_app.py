"""A FastAPI app with the same routes as flask_app.py, and a few that only ASGI has."""

import asyncio
import os
import time
from contextlib import asynccontextmanager

from fastapi import BackgroundTasks, FastAPI, Request, Response
from fastapi.responses import RedirectResponse, StreamingResponse

import fdk


def wait_for(path):
    while not os.path.exists(path):
        time.sleep(0.01)


@asynccontextmanager
async def lifespan(app):
    print("starting up")
    await asyncio.to_thread(wait_for, os.environ.get("START_AFTER", "/"))
    if "REFUSE" in os.environ:
        raise RuntimeError("a detail for the operator")
    yield {"loop": asyncio.get_running_loop()}
    await asyncio.sleep(0)
    print("shut down")


app = FastAPI(lifespan=lifespan)


@app.api_route("/", methods=["GET", "HEAD", "POST"])
def index(request: Request):
    return {"link": str(request.url_for("seen", rest="x")), "pid": os.getpid()}


@app.get("/seen/{rest:path}")
def seen(rest: str, request: Request):
    return {
        "rest": rest,
        "raw": request.scope["raw_path"].decode(),
        "query": request.query_params.getlist("q"),
        "tags": ", ".join(request.headers.getlist("X-Tag")),
        "call": request.scope["fdk.request"].call_id,
    }


@app.get("/folder/")
def folder(request: Request):
    return RedirectResponse(request.url_for("index"), 303)


@app.get("/cookies")
def cookies():
    response = Response(status_code=204)
    response.set_cookie("a", "1")
    response.set_cookie("b", "2")
    return response


@app.post("/echo")
def echo(request: Request):
    return StreamingResponse(request.stream())


@app.api_route("/forever", methods=["GET", "HEAD"])
def forever():
    async def ticks():
        while True:
            yield "tick\n"
            await asyncio.sleep(0.01)

    return StreamingResponse(ticks())


@app.get("/fail")
def fail():
    raise RuntimeError("a detail for the operator")


@app.get("/break")
def break_off():
    def pieces():
        yield "first"
        raise RuntimeError("broken off")

    return StreamingResponse(pieces())


@app.get("/after")
def after(tasks: BackgroundTasks, until: str = "/"):
    async def work():
        wait_for(until)  # even one that blocks the loop must not hold the response back
        print("worked afterwards")

    tasks.add_task(work)


@app.get("/in-thread")
def in_thread(tasks: BackgroundTasks, until: str):
    tasks.add_task(wait_for, until)


@app.get("/quiet")
def quiet(request: Request):
    async def pieces():
        yield "listening\n"
        while (await request.receive())["type"] != "http.disconnect":
            pass
        print("the caller left")

    return StreamingResponse(pieces())


@app.get("/state")
async def state(request: Request):
    was_marked, request.state.mark = hasattr(request.state, "mark"), True
    return {"same_loop": request.state.loop is asyncio.get_running_loop(), "was_marked": was_marked}


main = fdk.asgi(app)
