"""Answer at once, and leave the slow work to the queue.

curl -d '{"item": "tea"}' http://127.0.0.1:8080/function/orders
"""

import fdk


@fdk.function
def orders(request: fdk.Request) -> dict[str, str] | None:
    if request.event:
        print("heard", request.event, request.text)
        return None
    if request.path == "/pack":  # private, and retried if it raises
        fdk.agent.publish("order-packed", json=request.json())
        return {"packed": request.json()["item"]}
    call_id = fdk.agent.enqueue("orders", "/pack", json=request.json())
    return {"follow": f"slimfn queue show {call_id}"}
