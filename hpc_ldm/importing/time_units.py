"""Units of time as the CF conventions write them, such as "hours since 2020-01-01"."""

from dataclasses import dataclass

import numpy as np

from hpc_ldm.errors import HpcLdmError

_NAMES = {
    1e-9: "ns nanosecond",
    1e-6: "us microsecond",
    1e-3: "ms millisecond",
    1.0: "s sec second",
    60.0: "min minute",
    3600.0: "h hr hour",
    86400.0: "d day",
}
_SECONDS = {name + end: size for size, names in _NAMES.items() for name in names.split() for end in ("", "s")}


@dataclass(frozen=True)
class TimeUnit:
    """A length of time, perhaps since a date in a calendar."""

    units: str
    calendar: str = "standard"

    def converted(self, t: np.ndarray, target: "TimeUnit", origin: str) -> np.ndarray:
        if self == target:
            return t
        (step, _, epoch), (target_step, _, target_epoch) = (one.units.partition(" since ") for one in (self, target))
        sizes = [_SECONDS.get(name.strip().lower()) for name in (step, target_step)]
        calendars = {
            one.calendar.lower().replace("proleptic_", "").replace("gregorian", "standard") for one in (self, target)
        }
        if not (sizes[0] and sizes[1]) or bool(epoch) != bool(target_epoch) or len(calendars) > 1:
            raise HpcLdmError(
                f"{origin} counts its time in {self}, and another file in {target}. Save them in one unit and calendar."
            )
        return (t * sizes[0] + (self._seconds_after(target, origin) if epoch else 0)) / sizes[1]

    def _seconds_after(self, other: "TimeUnit", origin: str) -> float:
        import cftime

        try:
            dates = [
                cftime.num2date(0, f"seconds since {one.units.partition(' since ')[2]}", one.calendar)
                for one in (self, other)
            ]
            return (
                dates[0].change_calendar(other.calendar) - dates[1]
                if self.calendar != other.calendar
                else dates[0] - dates[1]
            ).total_seconds()
        except (ValueError, TypeError) as error:
            raise HpcLdmError(
                f"{origin} counts its time in {self}, and another file in {other} ({error}). Save them in one unit."
            ) from error

    def __str__(self) -> str:
        is_usual = self.calendar in ("standard", "gregorian", "proleptic_gregorian")
        return self.units if is_usual else f"{self.units} ({self.calendar})"
