"""The routes that callers and workers use, and who may use which."""
