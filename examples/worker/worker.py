"""A worker: a program of your own that connects to the agent and serves the function `greeter`.

    python examples/worker/worker.py [URL]
    curl -d Ada http://127.0.0.1:8080/function/greeter
    curl -d Ada http://127.0.0.1:8080/async-function/greeter
    curl -d Ada http://127.0.0.1:8080/publish-event/signed-up

`slimfn serve examples` passes this folder by, as it has no func.py.
"""

import asyncio
import logging
import os
import signal
import sys

from slimfaas_client import (
    AsyncRequest,
    PublishEvent,
    SlimFaasClient,
    SlimFaasClientConfig,
    SubscribeEventConfig,
    SyncRequest,
)

url = sys.argv[1] if len(sys.argv) > 1 else "ws://127.0.0.1:5003/ws"
config = SlimFaasClientConfig("greeter", subscribe_events=[SubscribeEventConfig("signed-up")])
client = SlimFaasClient(url, config, token=os.environ.get("SLIMFN_WORKER_TOKEN"))
log = logging.getLogger("greeter")


@client.on_sync_request
async def greet(request: SyncRequest) -> None:
    name = await request.body.readall() or b"world"
    await request.response.start(200, {"Content-Type": "text/plain; charset=utf-8"})
    await request.response.write(b"Hello, " + name + b"\n")


@client.on_async_request
def send_card(request: AsyncRequest) -> int:
    # A plain function runs in a thread, so it may block.
    log.info("Sending a card to %r, try %d", request.body, request.try_number)
    return 200


@client.on_publish_event
async def welcome(event: PublishEvent) -> None:
    log.info("%s: %r", event.event_name, event.body)


async def main() -> None:
    # Closing, unlike cancelling, lets the running handlers finish.
    async with asyncio.TaskGroup() as tasks:
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, lambda: tasks.create_task(client.close()))
        await client.run_forever()


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    asyncio.run(main())
    sys.exit(1 if client.registration_error else 0)
