"""From a readout's counters to its contrast, and the check that what is averaged shows the same thing."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from ...checks import require_choice
from ...errors import InputError
from ...report import percent
from ...sampling.fourier import to_kspace
from ...workflows.measured.raw import RawData
from .file import Heads, MrdFile

DEFAULT_COUNTERS = ("set", "contrast")
# In the order in which sequences nest them, slowest first.
COUNTERS = ("repetition", "phase", "average", *(f"user{i}" for i in range(8)), "set", "contrast", "segment")
_MAX_CONTRASTS = 2**16
# Repeats of a living subject differ by a few percent; two echoes or TIs by far more.
_MAX_REPEAT_DIFFERENCE = 0.1
_COMPARED_LINES = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Numbering:
    """The contrasts of one file.

    Attributes:
        contrast: That of each readout. Only those of imaging lines are sure to lie below `count`.
        sizes: How many values each named counter takes, slowest first.
    """

    contrast: Int[np.ndarray, " readouts"]
    sizes: tuple[int, ...]
    notes: tuple[str, ...]

    @property
    def count(self) -> int:
        return math.prod(self.sizes)


def counter_values(heads: Heads, name: str) -> Int[np.ndarray, " readouts"]:
    """One counter of every readout. "user3" is the fourth user counter."""
    values = heads["idx"]["user"][:, int(name[4:])] if name.startswith("user") else heads["idx"][name]
    return values.astype(int)


def number_contrasts(
    file: MrdFile, imaging: np.ndarray, counters: Sequence[str], expected: Sequence[int]
) -> Numbering:
    """Combine `counters`, slowest first, into one contrast index.

    Args:
        expected: The numbers of contrasts that the protocol allows, the most trusted first. They tell
            whether a gap in a counter is a contrast without lines, or just a number that was skipped.
    """
    for name in counters:
        require_choice("counter", name, COUNTERS)
    for name in ("contrast", "set", "phase"):
        if name not in counters and np.ptp(counter_values(file.heads[imaging], name)):
            raise InputError(
                f"The counter {name!r} varies in {file.path}, and averaging over it would mix different "
                f"images. Add it to the counters that make up the contrast: {_option(counters, [name])}"
            )
    values = [counter_values(file.heads, name) for name in counters]
    used = [np.unique(column[imaging]) for column in values]
    with_gaps, without = tuple(int(u[-1]) + 1 for u in used), tuple(len(u) for u in used)
    sizes, notes = with_gaps, []
    if with_gaps != without:
        found = "; ".join(
            f"the counter {name!r} takes only the values {_listed(u)}"
            for name, u in zip(counters, used, strict=True)
            if u[-1] >= len(u)
        )
        fitting = [count for count in expected if count in (math.prod(with_gaps), math.prod(without))]
        if expected and not fitting:
            raise InputError(
                f"In {file.path} {found}, which does not fit a protocol of {expected[0]} contrasts. Check "
                "the protocol, or name the counters that make up the contrast (--counters)."
            )
        if fitting[:1] == [math.prod(without)]:
            sizes = without
            values = [np.searchsorted(u, v) for u, v in zip(used, values, strict=True)]
            notes.append(
                f"In {file.path} {found}. They are taken as consecutive, as the protocol has no more."
            )
        else:
            notes.append(f"In {file.path} {found}. The other values are taken for contrasts without lines.")
    if math.prod(sizes) > _MAX_CONTRASTS:
        raise InputError(
            f"The counters of {file.path} give more than {_MAX_CONTRASTS} contrasts. Check --counters."
        )
    contrast = np.zeros(len(file.heads), int)
    for column, size in zip(values, sizes, strict=True):
        contrast = contrast * size + column
    return Numbering(contrast, sizes, tuple(notes))


def pooling_problem(raw: RawData, heads: Heads, counters: Sequence[str], stated_contrasts: int) -> str | None:
    """Why the readouts that share a contrast seem to show different things, or None if they agree.

    Args:
        heads: Those of the lines of `raw`.
        stated_contrasts: How many contrasts the header's timings describe.
    """
    imaging = raw.lines[:, 0] < raw.contrasts
    steps = {name: len(np.unique(counter_values(heads[imaging], name))) for name in COUNTERS}
    pooled = [name for name in COUNTERS if name not in counters and steps[name] > 1]
    difference = _repeat_difference(raw)
    if difference is None:
        # No line is read twice, so only the header can tell.
        suspects = [name for name in pooled if raw.contrasts * steps[name] == stated_contrasts]
        if not suspects or suspects == ["average"]:
            return None
        return (
            f"The header's timings describe {stated_contrasts} contrasts, but the counters "
            f"{','.join(counters)} give {raw.contrasts}. If {suspects[0]!r} counts the rest, say so: "
            f"{_option(counters, suspects[:1])}"
        )
    if difference < _MAX_REPEAT_DIFFERENCE:
        return None
    problem = (
        f"Readouts of one line and contrast differ by {percent(difference)} beyond their noise, so averaging "
        "them would mix different images."
    )
    if not pooled:
        return f"{problem} No counter tells them apart. If they come from several files, state the protocol."
    matching = [name for name in pooled if raw.contrasts * steps[name] == stated_contrasts]
    suspects = matching[:1] or [name for name in pooled if name != "average"] or pooled
    return (
        f"{problem} If {' or '.join(map(repr, suspects))} counts echoes or TIs, say so: "
        f"{_option(counters, suspects)}"
    )


def _repeat_difference(raw: RawData) -> float | None:
    """The RMS by which repeats of a line differ beyond noise, over their own RMS; None without repeats.

    Noise is the same all over k-space, while a real difference lies where the signal is, at the centre.
    """
    _, group, counts = np.unique(raw.lines, axis=0, return_inverse=True, return_counts=True)
    first = np.unique(group, return_index=True)[1]
    repeated = np.flatnonzero((counts > 1) & (raw.lines[first, 0] < raw.contrasts))
    if not len(repeated):
        return None
    sizes = np.array(raw.shape[1:2] if raw.is_2d else raw.shape[1:])
    phase_radius = np.linalg.norm((raw.lines[first, 1 : 1 + len(sizes)] - sizes // 2) / sizes, axis=1)
    outwards = repeated[np.argsort(phase_radius[repeated], kind="stable")]
    chosen = np.union1d(outwards[:_COMPARED_LINES], outwards[-_COMPARED_LINES:])
    rows = np.flatnonzero(np.isin(group, chosen))
    measured = raw.measured_samples()
    kspace = to_kspace(np.nan_to_num(raw.store.columns(rows)))[measured].astype(complex)

    repeats = [kspace[:, group[rows] == index] for index in chosen]
    scatter = np.array([np.var(lines, axis=1, ddof=1).mean(-1) for lines in repeats]).ravel()
    power = np.array([np.mean(np.abs(lines) ** 2, axis=(1, 2)) for lines in repeats]).ravel()
    radius = np.hypot(phase_radius[chosen, None], (measured - raw.shape[0] // 2) / raw.shape[0]).ravel()
    order = np.argsort(radius, kind="stable")
    inner, outer = order[: max(8, len(order) // 50)], order[len(order) // 2 :]
    noise = scatter[outer].mean()
    # Over eight or more complex samples, noise alone reaches five times its mean less than once in 10⁹.
    if scatter[inner].mean() <= 5 * noise:
        return 0.0
    return float(np.sqrt((scatter[inner].mean() - noise) / power[inner].mean()))


def _option(counters: Sequence[str], added: Sequence[str]) -> str:
    """The --counters option with `added`, where sequences usually nest them."""
    inner = [name for name in added if name in ("contrast", "segment")]
    return "--counters " + ",".join([*(name for name in added if name not in inner), *counters, *inner])


def _listed(values: np.ndarray) -> str:
    return ", ".join(map(str, values[:8])) + (" …" if len(values) > 8 else "")
