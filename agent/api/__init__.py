"""The management API under /v2: Fn's, and our additions to it."""
