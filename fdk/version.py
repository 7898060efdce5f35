"""The FDK's version, written out because a copy inside an image has no package metadata."""

import sys

VERSION = "0.1.0"

FDK = f"fdk-python/{VERSION}"
RUNTIME = "python/{}.{}.{} {}".format(*sys.version_info)
