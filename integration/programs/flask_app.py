"""A Flask app with the same routes as fastapi_app.py."""

import os
import time

from flask import Flask, Response, redirect, request, stream_with_context, url_for

import fdk

app = Flask(__name__)


@app.route("/", methods=["GET", "POST"])
def index():
    return {"link": url_for("seen", rest="x", _external=True), "pid": os.getpid()}


@app.get("/seen/<path:rest>")
def seen(rest):
    return {
        "rest": rest,
        "raw": request.environ["RAW_URI"].partition("?")[0],
        "query": request.args.getlist("q"),
        "tags": request.headers.get("X-Tag"),
        "call": request.environ["fdk.request"].call_id,
    }


@app.get("/folder/")
def folder():
    return redirect(url_for("index"), 303)


@app.get("/cookies")
def cookies():
    response = Response(status=204)
    response.set_cookie("a", "1")
    response.set_cookie("b", "2")
    return response


@app.post("/echo")
def echo():
    return stream_with_context(iter(lambda: request.stream.readline(1 << 16), b""))


@app.get("/forever")
def forever():
    def ticks():
        while True:
            yield "tick\n"
            time.sleep(0.01)

    return ticks()


@app.get("/fail")
def fail():
    raise RuntimeError("a detail for the operator")


@app.get("/break")
def break_off():
    yield "first"
    raise RuntimeError("broken off")


@app.get("/after")
def after():
    response = Response("done")
    response.call_on_close(lambda: print("worked afterwards"))
    return response


main = fdk.wsgi(app)
