"""The `prometheus.io/...` annotations, by which a function asks to be scraped."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, structs

from agent.functions.values import convert

_PREFIX = "prometheus.io/"


class Scraping(Struct, frozen=True):
    scheme: Literal["http", "https"] = "http"
    port: Annotated[int, Meta(ge=1, le=65535)] | None = None
    path: Annotated[str, Meta(pattern=r"^[!-~]+\Z")] = "/metrics"


def parse_scraping(annotations: dict[str, Any]) -> Scraping | None:
    if str(annotations.get(_PREFIX + "scrape")).strip().lower() not in ("true", "1", "yes"):
        return None
    given = {
        field.name: convert(value, field.type, "annotations", _PREFIX + field.name)
        for field in structs.fields(Scraping)
        if (value := annotations.get(_PREFIX + field.name)) not in (None, "")
    }
    return Scraping(**given | {"path": "/" + given.get("path", "metrics").removeprefix("/")})
