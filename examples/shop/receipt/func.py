"""A queued job. It is tried again if it raises. A real shop would send the receipt by mail."""

from lib.products import PRODUCTS, total_of

import fdk


@fdk.function
def receipt(request: fdk.Request) -> str:
    items = request.json()
    lines = [f"{count} x {PRODUCTS[key].name}" for key, count in items.items()]
    return "\n".join([*lines, f"Total: {total_of(items)} {request.config['CURRENCY']}"])
