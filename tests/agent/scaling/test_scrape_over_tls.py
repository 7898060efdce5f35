import ssl
from types import SimpleNamespace

import trio
import trustme

from agent.functions.scraping import Scraping
from agent.scaling.scrape import scrape


async def test_a_replica_is_scraped_over_https_whatever_its_certificate(nursery):
    async def answer(stream):
        assert (await stream.receive_some()).startswith(b"GET /metrics HTTP/1.1")
        await stream.send_all(b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\njobs 3")

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    trustme.CA().issue_cert("another.example").configure_cert(context)
    listeners = await trio.open_ssl_over_tcp_listeners(0, context, host="127.0.0.1", https_compatible=True)
    await nursery.start(trio.serve_listeners, answer, listeners)

    how = Scraping("https", listeners[0].transport_listener.socket.getsockname()[1])
    [sample] = await scrape(None, SimpleNamespace(replica=SimpleNamespace(host="127.0.0.1")), how, ["jobs"])
    assert (sample.name, sample.value) == ("jobs", 3)
