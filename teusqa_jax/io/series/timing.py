"""How each image of a series was acquired."""

import dataclasses

from ...errors import InputError
from .sidecar import Sidecar

INSIST = "To use the options and the files' order all the same, add --insist."


@dataclasses.dataclass(frozen=True)
class Timing:
    """One image's acquisition in ms and degrees. What its sidecar does not state is zero."""

    ti_ms: float = 0
    te_ms: float = 0
    tr_ms: float = 0
    flip_deg: float = 0

    def __str__(self) -> str:
        names = {"TI": self.ti_ms, "TE": self.te_ms, "TR": self.tr_ms}
        return ", ".join(f"{name} {value:g} ms" for name, value in names.items() if value) or "no timings"


def timings_of(sidecar: Sidecar, volumes: int) -> list[Timing] | None:
    """Those of each volume of a file, or None if the sidecar does not tell them apart."""
    columns = [
        sidecar.times_ms("InversionTime"),
        sidecar.times_ms("EchoTime"),
        sidecar.times_ms("RepetitionTimePreparation")
        or sidecar.times_ms("RepetitionTime")
        or sidecar.times_ms("RepetitionTimeExcitation"),
        sidecar.numbers("FlipAngle"),
    ]
    if max(map(len, columns)) != volumes:
        return None
    if any(len(column) not in (0, 1, volumes) for column in columns):
        raise InputError(
            f"The lists in {sidecar.path} differ in length. Give one value, or one for each volume."
        )
    return [
        Timing(*(column[volume % len(column)] if column else 0 for column in columns))
        for volume in range(volumes)
    ]
