"""A FastAPI app as a function. `make run` leaves it out, since serving it installs requirements.txt.

slimfn serve examples/fastapi/shop.py
curl http://127.0.0.1:8080/function/shop/items/tea

Its interactive documentation is at http://127.0.0.1:8080/function/shop/docs
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import BackgroundTasks, FastAPI, HTTPException, Request
from pydantic import BaseModel, PositiveInt

import fdk


class Order(BaseModel):
    item: str
    count: PositiveInt = 1


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[dict]:
    yield {"prices": {"tea": 3, "coffee": 4}}  # the place to open a database or load a model


app = FastAPI(title="Shop", lifespan=lifespan)


@app.get("/")
def index(request: Request) -> dict[str, str]:
    return {name: str(request.url_for("item", name=name)) for name in request.state.prices}


@app.get("/items/{name}")
def item(name: str, request: Request) -> dict[str, int]:
    if name not in request.state.prices:
        raise HTTPException(404, "we do not sell that")
    return {"price": request.state.prices[name]}


@app.post("/orders", status_code=201)
def order(order: Order, request: Request, tasks: BackgroundTasks) -> dict[str, int]:
    total = item(order.item, request)["price"] * order.count
    tasks.add_task(print, f"packing {order.count} {order.item}")
    return {"total": total}


main = fdk.asgi(app)
