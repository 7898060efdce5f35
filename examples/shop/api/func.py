"""The shop's HTTP API."""

from lib import order_links
from lib.products import PRODUCTS, total_of

import fdk


@fdk.function
def api(request: fdk.Request) -> object:
    match request.method, request.path.strip("/").split("/"):
        case "GET", ["products"]:
            return PRODUCTS
        case "POST", ["orders"]:
            return place_order(request)
        case "GET", ["orders", signed] if items := order_links.verify(signed, request.config["SIGNING_KEY"]):
            return {"items": items, "total": total_of(items)}
    return fdk.Response({"message": "there is nothing here"}, 404)


def place_order(request: fdk.Request) -> fdk.Response:
    order = request.json()
    items = order.get("items") if isinstance(order, dict) else None
    if not (items and isinstance(items, dict)):
        raise fdk.BadRequest('an order looks like {"items": {"tea": 2}}')
    for key, count in items.items():
        if key not in PRODUCTS or type(count) is not int or not 0 < count <= PRODUCTS[key].in_stock:
            raise fdk.BadRequest(f"we cannot sell {count} of {key}")
    receipt = fdk.agent.enqueue("receipt.shop", json=items)
    link = f"orders/{order_links.sign(items, request.config['SIGNING_KEY'])}"
    return fdk.Response({"total": total_of(items), "receipt": receipt}, 201, {"Location": link})
