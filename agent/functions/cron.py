"""A cron trigger's source, such as `CRON_TZ=Europe/Paris 0 3 * * *`, and the times that it names."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError

from agent.functions.values import InvalidValue

ZONE_PREFIX = "CRON_TZ="

_MACROS = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
}


@dataclass(frozen=True)
class Cron:
    """Times are whole seconds of Unix time."""

    expression: str
    zone: tzinfo

    def after(self, moment: float) -> Iterator[int]:
        # In an hour that the clocks repeat, the library may offer the first pass, which is over.
        return (time for time in self._from(moment, reverse=False) if time > moment)

    def latest(self, moment: float) -> int | None:
        return next((time for time in self._from(int(moment) + 1, reverse=True) if time <= moment), None)

    def _from(self, moment: float, *, reverse: bool) -> Iterator[int]:
        times = CronSim(self.expression, datetime.fromtimestamp(moment, self.zone), reverse)
        return (int(time.timestamp()) for time in times)


def parse_cron(source: str) -> Cron:
    words = source.removeprefix("/").split()  # the fn command puts a slash before every source
    zone: tzinfo = UTC
    if words and words[0].startswith(ZONE_PREFIX):
        name = words.pop(0).removeprefix(ZONE_PREFIX)
        try:
            zone = ZoneInfo(name)
        except (LookupError, ValueError, OSError) as error:
            raise InvalidValue(("timezone",), f"{name[:60]!r} is no zone like Europe/Paris") from error
    expression = " ".join(words)
    cron = Cron(_MACROS.get(expression, expression), zone)
    try:
        CronSim(cron.expression, datetime.now(zone))
    except (CronSimError, ValueError) as error:
        problem = f"{expression[:60]!r} is no schedule like '0 3 * * *': {str(error).lower()}"
        raise InvalidValue(("source",), problem) from error
    return cron
