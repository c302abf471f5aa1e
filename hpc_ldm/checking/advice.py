"""How many GPUs a batch is worth, from the times of a step."""

from dataclasses import dataclass

import numpy as np

_LEAST_EFFICIENCY = 0.7  # n GPUs are worth asking for if they are this share of n times as fast as one.


@dataclass(frozen=True)
class StepTimes:
    """The seconds of a training step."""

    batch: int  # This is the config's own.
    alone: dict[int, float]  # One rank takes these for so many windows.
    ranks: int
    together: float | None  # All ranks take this, each with `batch` windows.

    @property
    def overhead(self) -> float:
        """What the ranks' messages add to a step."""
        return max(0.0, self.together - self.alone[self.batch]) if self.together else 0.0

    def speed_up(self, batch: int, ranks: int) -> float:
        """Between the sizes that were timed, a step's time is taken to be linear in its windows."""
        sizes = sorted(self.alone)
        shared = np.interp(-(-batch // ranks), sizes, [self.alone[size] for size in sizes]) + self.overhead
        return self.alone[batch] / float(shared) if ranks > 1 else 1.0

    def worth(self, batch: int) -> int:
        """It counts no more ranks than were timed together, unless there was only one."""
        most = min(batch // min(self.alone), self.ranks if self.together else batch)
        counts = [most, *(2**power for power in range(most.bit_length()))]
        return max(count for count in counts if self.speed_up(batch, count) >= _LEAST_EFFICIENCY * count)


def advice(times: StepTimes, unit: str) -> tuple[list[list[str]], str]:
    """Returns a table with a row for each batch size, and what follows from it."""
    rows = [["train.batch_size", f"ms on one {unit}", "windows a second", f"{unit}s worth asking for", "speed-up"]]
    for batch, seconds in sorted(times.alone.items()):
        count = times.worth(batch)
        numbers = (f"{1e3 * seconds:.1f}", f"{batch / seconds:.0f}", str(count), f"{times.speed_up(batch, count):.1f}")
        rows.append([str(batch), *numbers])
    if times.together:
        basis = f"On all {times.ranks} {unit}s, messages add {1e3 * times.overhead:.1f} ms to a step."
    else:
        basis = f"One {unit} cannot time the messages between several, so these counts are upper bounds."
    verdict = f"At its batch of {times.batch}, a run is worth {times.worth(times.batch)} {unit}(s)."
    return rows, f"{basis}\n{verdict} A sweep uses one for each trial, and needs no messages."
