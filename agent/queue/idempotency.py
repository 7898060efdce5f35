"""Whether a request with a known Idempotency-Key repeats the first, and comes from its caller. No I/O."""

import hashlib
import re

from msgspec.structs import replace

from agent.dispatch.call import Call
from agent.http.messages import HttpError, normalized
from agent.queue.lifecycle import Record
from agent.queue.payloads import StoredRequest
from fdk.wire import Headers

# We cannot know which header a handler tells its callers apart by. Not all can count: many differ at a retry.
_NAMES_A_CALLER = re.compile(
    rb"^(?!.*[cx]srf).*(account|assertion|auth|cert|cookie|credential|customer|email|identity|jwt|key|oidc"
    rb"|principal|secret|session|tenant|token|user(?!-agent))"
)


def fingerprint_of(call: Call) -> "hashlib._Hash":
    """The body is to be added."""
    return hashlib.sha256(b"%b %b?%b\n" % (call.method, call.path, call.query))


def sender_of(headers: Headers, identity: str | None) -> str:
    """A digest of the headers that say who calls, and then one of who the agent knows the caller to be."""
    pairs = ((normalized(name), value) for name, value in headers)
    credentials = sorted(
        (pair for pair in pairs if _NAMES_A_CALLER.search(pair[0])), key=lambda pair: pair[0]
    )
    parts = [credentials] if identity is None else [credentials, identity]
    return "".join(hashlib.sha256(repr(part).encode()).hexdigest()[:32] for part in parts)


def with_sender(record: Record, request: StoredRequest) -> Record:
    """Format 3 kept no sender. Its headers, at least, are there until the call succeeds."""
    return (
        replace(record, sender=sender_of(request.headers, None))
        if record.key and not record.sender
        else record
    )


def require_repeat(first: Record, fingerprint: str, sender: str) -> None:
    """One refusal for both, or another caller could test guesses at the first one's request."""
    if fingerprint != first.fingerprint or not sender.startswith(first.sender):
        problem = "this Idempotency-Key was used for a different request, or with other credentials"
        raise HttpError(422, f"{problem}. Give each request its own.")
