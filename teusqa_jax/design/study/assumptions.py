"""All that a plan takes for granted, in words."""

from collections.abc import Mapping

import numpy as np

from ...report import percent
from .power import Spread
from .rows import Reporting
from .subject import Planes, Subject


def assumptions_of(subject: Subject, planes: Planes, noise: str, how: Reporting) -> tuple[str, ...]:
    image, origin, study = planes.terms.image, subject.tissue._origin, how.study
    texts = [origin.description if origin else "The subject is the one whose maps were given."]
    texts.append(
        f"The noise is that of {noise}, with the same scanner and these {image.coils.shape[-3]} coils. It is "
        "thermal, and follows the voxel size, the matrix and each readout's duration."
        if how.has_level
        else "The noise level is unknown. Noise is compared between the candidates, and not stated."
    )
    texts.append(
        "A readout is as long as its sequence has room for, unless its bandwidth is given. The time leaves "
        "out dummy shots, and any scan for the coil maps or for B1."
    )
    texts.append(
        f"The errors are those of single voxels, as an RMS over each region in {len(image.theta)} plane(s), "
        "and checked at full size. They hold for the model-based reconstruction of teusqa, with known coils "
        "and no smoothing."
    )
    for name, value in subject.known.items():
        sd, kind = (subject.known_sd or {}).get(name), "a map" if np.ndim(value) else f"{value!s}"
        how_well = (
            f"to an SD of {sd:g} in each voxel. That counts as noise, which averages out in a region's mean"
            if sd
            else "without error"
        )
        texts.append(f"{name} is known ({kind}), {how_well}.")
    causes = [f"{name} ({_value_text(value)})" for name, value in subject.mismatch.items()]
    texts.append(
        "The systematic error is the worst of these ways in which the truth differs from the fit, each "
        f"taken on its own: {'; '.join(causes)}."
        if causes
        else "The fitted model is taken for the truth, so the systematic error holds only the prior's pull "
        "and the blur of k-space that is left out."
    )
    texts.append(
        "Motion, flow, ringing and the mixing of signals within a voxel are left out. So are magnetisation "
        "transfer, diffusion, imperfect spoiling and fat, unless a model or a mismatch names them."
    )
    if image.slices:
        texts.append("Slices have the profile of their pulses, and share a TR. Their cross-talk is left out.")
    where = f"{how.region_ml:g} mL of a region" if how.region_ml else "a whole region"
    visits = (
        "Nothing but noise is taken to differ between visits, which no real study achieves."
        if study.between_visits is None
        else f"Between visits it also has an SD of {_spread_text(study.between_visits)}."
    )
    texts.append(
        f"The study measures the mean of {where}. {visits} The smallest detectable change is that between "
        f"two visits of one subject, at the {percent(study.significance)} level."
    )
    if study.effect:
        texts.append(
            f"Two equal groups are compared by a two-sided t-test at that level, with a power of "
            f"{percent(study.power)}. Subjects differ by an SD of {_spread_text(study.between_subjects)}. A "
            "systematic error is taken to be the same in both groups."
        )
    return tuple(texts)


def _value_text(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(str, value))
    if isinstance(value, np.ndarray) and value.ndim > 1:
        return "a map"
    return str(value) if isinstance(value, str | int | float) else type(value).__name__


def _spread_text(spread: Spread) -> str:
    if isinstance(spread, Mapping):
        return " and ".join(f"{size:g} for {name}" for name, size in spread.items())
    return f"{100 * (spread or 0):g}%"
