"""HTTP/1.1 as bytes, with no I/O. The FDK and the agent both use it."""
