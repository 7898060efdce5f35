"""The worker under load. It runs on the official client and on ours alike."""

import asyncio
import sys

from slimfaas_client import SlimFaasClient, SlimFaasClientConfig, SyncRequest


async def echo(request: SyncRequest) -> None:
    await request.response.write(await request.body.readall())


client = SlimFaasClient(sys.argv[1], SlimFaasClientConfig("echo", number_parallel_request_per_pod=16))
client.on_sync_request(echo)
asyncio.run(client.run_forever())
