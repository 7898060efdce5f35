"""On PYTHONPATH, this adds the seconds in the file that CLOCK_SHIFT names to `time.time`."""

import mmap
import os
import struct
import time

with open(os.environ["CLOCK_SHIFT"], "rb") as file:
    _shift = mmap.mmap(file.fileno(), 8, access=mmap.ACCESS_READ)
_real = time.time
time.time = lambda: _real() + struct.unpack("d", _shift)[0]
