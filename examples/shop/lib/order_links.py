"""An order travels in its own link, signed so that nobody can change it."""

from itsdangerous import BadData, URLSafeSerializer


def sign(items: dict[str, int], key: str) -> str:
    return URLSafeSerializer(key).dumps(items)


def verify(signed: str, key: str) -> dict[str, int] | None:
    try:
        return URLSafeSerializer(key).loads(signed)
    except BadData:
        return None
