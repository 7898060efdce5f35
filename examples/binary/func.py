"""Bytes in, bytes out.

curl http://127.0.0.1:8080/function/binary --data-binary @README.md | gunzip
"""

import gzip

import fdk


@fdk.function
def compress(request: fdk.Request) -> fdk.Response:
    return fdk.Response(gzip.compress(request.body), headers={"Content-Type": "application/gzip"})
