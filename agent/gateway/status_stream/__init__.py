"""SlimFaas's /status-functions-stream."""
