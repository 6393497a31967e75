"""What a series' sidecars state, in the terms from which the protocol is inferred."""

import itertools
from collections.abc import Sequence
from pathlib import Path

from ...workflows.protocol.facts import Doubt, EchoSet, Facts
from .sidecar import Sidecar, bids_suffix
from .timing import Timing

_NAMING_FIELDS = ("ScanningSequence", "PulseSequenceType", "SequenceName")
_DESCRIBING_FIELDS = ("SeriesDescription", "ProtocolName", "PulseSequenceDetails")


def facts_of(
    timings: Sequence[Timing], paths: Sequence[Path], sidecar: Sidecar, is_one_train: bool = False
) -> Facts:
    """Of images in the order of their contrasts.

    Args:
        sidecar: That of the first image, for what all share.
        is_one_train: Whether each image has a pulse of its own, even where it is like the last.
    """

    def shared(image: int) -> tuple:
        one = timings[image]
        return one.ti_ms, one.tr_ms, one.flip_deg, one.spacing_ms, image * is_one_train

    sets = []
    for (ti, tr, flip, spacing, _), group in itertools.groupby(range(len(timings)), shared):
        images = list(group)
        files = tuple(str(paths[image]) for image in images)
        sets.append(EchoSet(tuple(timings[image].te_ms for image in images), ti, tr, flip, spacing, files))
    # Siemens puts the refocusing angle into FlipAngle, where the others put the excitation's.
    refocusing = sidecar.number("RefocusFlipAngle") or sidecar.number("RefocusingFlipAngle")
    refocusing = refocusing or (timings[0].flip_deg if timings[0].flip_deg > 90 else None)
    lines, centre, doubts = _block(sidecar, any(one.ti_ms for one in sets))
    suffix = bids_suffix(paths[0])
    return Facts(
        "the sidecars",
        tuple(sets),
        names=" ".join([*(word for field in _NAMING_FIELDS for word in sidecar.words(field)), suffix]),
        description=" ".join([*map(sidecar.label, _DESCRIBING_FIELDS), paths[0].name]),
        refocusing_deg=(refocusing,) if refocusing else (),
        train_length=round(sidecar.number("EchoTrainLength") or 0),
        has_every_echo=False,
        lines=lines,
        centre=centre,
        t2_prep_ms=next(iter(sidecar.times_ms("T2PrepDuration")), 0),
        shares_inversion=False if suffix == "IRT1" else None,
        is_rf_spoiled=False if sidecar.label("SpoilingState").lower() == "false" else None,
        doubts=doubts,
    )


def _block(sidecar: Sidecar, is_inverted: bool) -> tuple[int, int | None, tuple[Doubt, ...]]:
    """BIDS gives the pulses before the centre of k-space and from it on; or the lines of a whole axis."""
    pulses = [round(count) for count in sidecar.numbers("NumberShots")]
    if len(pulses) != 1:
        return sum(pulses), pulses[0] if len(pulses) == 2 else None, ()
    share = sidecar.number("SlicePartialFourier") or sidecar.number("PartialFourierPE")
    if share and 0.5 < share < 1:
        before = round(pulses[0] * (share - 0.5))
        return before + pulses[0] - pulses[0] // 2, before, ()
    text = (
        f"PartialFourier in {sidecar.path} is not used. If it shortens the blocks, T1 is wrong: give "
        "NumberShots as the pulses before the centre of k-space and from it on."
    )
    is_doubtful = is_inverted and not share and (sidecar.number("PartialFourier") or 1) < 1
    return pulses[0], None, (Doubt(text, "lines"),) * is_doubtful
