"""The caller's address, as each style of handler gets it."""

import json

import pytest

import fdk
from fdk.testing import call

CLAIMS = dict.fromkeys(["Fn-Slim-Client", "X-Forwarded-For", "Remote-Addr"], "192.0.2.99")


def plain(request):
    return [request.client]


@fdk.asgi
async def asgi(scope, receive, send):
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body", "body": json.dumps(scope["client"]).encode()})


@fdk.wsgi
def wsgi(environ, start_response):
    start_response("200 OK", [])
    return [json.dumps(environ.get("REMOTE_ADDR", "absent")).encode()]


@pytest.mark.parametrize("address", ["192.0.2.7", "2001:db8::7"])
def test_it_is_the_one_that_the_agent_gave(address):
    seen = [call(handler, client=address, headers=CLAIMS).json() for handler in (plain, asgi, wsgi)]
    assert seen == [[address], [address, 0], address]


def test_a_callers_headers_do_not_stand_in_for_it():
    seen = [call(handler, headers=CLAIMS).json() for handler in (plain, asgi, wsgi)]
    assert seen == [[None], None, "absent"]
