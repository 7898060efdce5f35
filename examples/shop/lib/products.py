"""What is for sale. A real shop would ask its database."""

from dataclasses import dataclass
from decimal import Decimal


@dataclass(frozen=True)
class Product:
    name: str
    price: Decimal
    in_stock: int


PRODUCTS = {
    "tea": Product("Green tea", Decimal("4.50"), 120),
    "pot": Product("Teapot", Decimal("29.00"), 3),
}


def total_of(items: dict[str, int]) -> Decimal:
    return sum((PRODUCTS[key].price * count for key, count in items.items()), Decimal())
