"""How each image of a series was acquired."""

import dataclasses

from ...errors import InputError
from .sidecar import Sidecar

INSIST = "To use the options and the files' order all the same, add --insist."


@dataclasses.dataclass(frozen=True)
class Timing:
    """One image's acquisition in ms and degrees. What its sidecar does not state is zero.

    Attributes:
        spacing_ms: From pulse to pulse within a shot.
        is_saturated: Whether a pulse for magnetisation transfer was on.
    """

    ti_ms: float = 0
    te_ms: float = 0
    tr_ms: float = 0
    flip_deg: float = 0
    spacing_ms: float = 0
    is_saturated: bool = False

    def __str__(self) -> str:
        names = {"TI": self.ti_ms, "TE": self.te_ms, "TR": self.tr_ms}
        return ", ".join(f"{name} {value:g} ms" for name, value in names.items() if value) or "no timings"


def timings_of(sidecar: Sidecar, volumes: int) -> list[Timing] | None:
    """Those of each volume of a file, or None if the sidecar does not tell them apart."""
    excitation = sidecar.times_ms("RepetitionTimeExcitation")
    whole = sidecar.times_ms("RepetitionTimePreparation") or sidecar.times_ms("RepetitionTime")
    # Older converters give the pulses' spacing under the second name.
    spacing = excitation or sidecar.times_ms("RepetitionTimeInversion")
    if excitation and sidecar.times_ms("RepetitionTimePreparation") and max(excitation) > 1.02 * max(whole):
        raise InputError(
            f"RepetitionTimeExcitation in {sidecar.path} is longer than a whole shot. A sidecar's times are "
            "in seconds: divide it by 1000."
        )
    columns = [
        sidecar.times_ms("InversionTime"),
        sidecar.times_ms("EchoTime"),
        whole or excitation,
        sidecar.numbers("FlipAngle"),
        spacing if whole and spacing and max(spacing) < min(whole) / 2 else [],
    ]
    if max(map(len, columns)) != volumes:
        return None
    if any(len(column) not in (0, 1, volumes) for column in columns):
        raise InputError(
            f"The lists in {sidecar.path} differ in length. Give one value, or one for each volume."
        )
    is_saturated = sidecar.label("MTState").strip().lower() in ("true", "1", "on")
    rows = (
        [column[volume % len(column)] if column else 0 for column in columns] for volume in range(volumes)
    )
    return [dataclasses.replace(Timing(*row), is_saturated=is_saturated) for row in rows]  # type: ignore[arg-type]
