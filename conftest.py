"""The suites run on httptools, the default parser. With SLIMFN_SPEEDUPS=0 they run on h11 alone."""

from hypothesis import HealthCheck, settings

# No property test is judged by the machine's speed.
settings.register_profile("any speed", deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.load_profile("any speed")
