"""The function under load: as little work as possible, so that what is measured is the platform."""

import fdk


@fdk.function
def echo(request: fdk.Request) -> bytes:
    return request.body
