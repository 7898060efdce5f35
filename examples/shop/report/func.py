"""Each night: what must be ordered again."""

from lib.products import PRODUCTS

import fdk

LOW_STOCK = 5


@fdk.function
def report(request: fdk.Request) -> list[str]:
    low = [product.name for product in PRODUCTS.values() if product.in_stock < LOW_STOCK]
    print("low on stock:", ", ".join(low) or "nothing")
    return low
