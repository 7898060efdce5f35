"""A reply in pieces: the caller receives each one as it is yielded.

curl --no-buffer http://127.0.0.1:8080/function/streaming
"""

import time
from collections.abc import Iterator

import fdk


@fdk.function
def count_down(request: fdk.Request) -> Iterator[str]:
    for number in (3, 2, 1):
        yield f"{number}\n"
        time.sleep(0.5)
    yield "lift-off\n"
