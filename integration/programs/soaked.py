"""Echoes after a pause, whole or in pieces, and writes down the events that it gets."""

import os
import time

import fdk


@fdk.function
def soaked(request):
    body = request.body
    time.sleep(float(request.query.get("pause", 0)))
    if request.event and (path := os.environ.get("EVENTS")):
        with open(path, "ab") as events:
            events.write(body[:32] + b"\n")
    return iter([body[:16], body[16:]]) if "stream" in request.query else body
