"""The suites run on h11, the default parser. With SLIMFN_SPEEDUPS=1 they run on httptools."""

import os

from hypothesis import HealthCheck, settings

os.environ.setdefault("SLIMFN_SPEEDUPS", "0")

# No property test is judged by the machine's speed.
settings.register_profile("any speed", deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.load_profile("any speed")
