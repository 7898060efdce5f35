"""An async handler, which waits for several things at once.

curl 'http://127.0.0.1:8080/function/async?item=tea'
"""

import asyncio

import fdk


async def price(item: str, shop: str) -> int:
    await asyncio.sleep(0.2)  # stands in for a request to the shop
    return len(item) + len(shop)


@fdk.function
async def compare(request: fdk.Request) -> dict:
    item = request.query.get("item", "coffee")
    corner, supermarket = await asyncio.gather(price(item, "corner"), price(item, "supermarket"))
    return {"corner": corner, "supermarket": supermarket}
