"""The suites run on h11, the default parser. With SLIMFN_SPEEDUPS=1 they run on httptools."""

import os

os.environ.setdefault("SLIMFN_SPEEDUPS", "0")
