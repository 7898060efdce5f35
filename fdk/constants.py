"""Official interface: the contract's names, with headers in lower case."""

import sys

from fdk import version

HTTPSTREAM = "http-stream"
INTENT_HTTP_REQUEST = "httprequest"
DEFAULT_DEADLINE = 30
ASYNC_IO_READ_BUFFER = 64 * 1024
FN_DEFAULT_RESPONSE_CODE = 200
FN_ENFORCED_RESPONSE_CODES = [200, 502, 504]
VERSION_HEADER_VALUE = version.FDK
RUNTIME_HEADER_VALUE = version.RUNTIME

# Environment variables
FN_APP_ID = "FN_APP_ID"
FN_APP_NAME = "FN_APP_NAME"
FN_FORMAT = "FN_FORMAT"
FN_ID = "FN_FN_ID"
FN_LISTENER = "FN_LISTENER"
FN_LOGFRAME_HDR = "FN_LOGFRAME_HDR"
FN_LOGFRAME_NAME = "FN_LOGFRAME_NAME"
FN_NAME = "FN_FN_NAME"
OCI_TRACE_COLLECTOR_URL = "OCI_TRACE_COLLECTOR_URL"
OCI_TRACING_ENABLED = "OCI_TRACING_ENABLED"

# Headers
CONTENT_LENGTH = "content-length"
CONTENT_TYPE = "content-type"
FN_CALL_ID = "fn-call-id"
FN_DEADLINE = "fn-deadline"
FN_FDK_RUNTIME = "fn-fdk-runtime"
FN_FDK_VERSION = "fn-fdk-version"
FN_HTTP_METHOD = "fn-http-method"
FN_HTTP_PREFIX = "fn-http-h-"
FN_HTTP_REQUEST_URL = "fn-http-request-url"
FN_HTTP_STATUS = "fn-http-status"
FN_INTENT = "fn-intent"
X_B3_FLAGS = "x-b3-flags"
X_B3_PARENTSPANID = "x-b3-parentspanid"
X_B3_SAMPLED = "x-b3-sampled"
X_B3_SPANID = "x-b3-spanid"
X_B3_TRACEID = "x-b3-traceid"


def is_py37() -> bool:
    return sys.version_info[:2] == (3, 7)
