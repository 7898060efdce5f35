"""HTTP/1.1 on trio streams. This package knows nothing of functions."""
