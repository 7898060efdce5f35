"""A handler for Fn's official Python FDK. It runs here unchanged.

curl http://127.0.0.1:8080/function/official-style --data 'quiet please'
"""

import json

from fdk import response


def handler(ctx, data):
    reply = {"method": ctx.Method(), "shouted": data.getvalue().decode().upper()}
    return response.Response(ctx, json.dumps(reply), headers={"Content-Type": "application/json"})
