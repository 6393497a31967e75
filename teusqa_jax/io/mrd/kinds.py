"""What each readout of a file is for, going by its flags and by how converters really set them."""

import dataclasses

import ismrmrd
import numpy as np
from jaxtyping import Bool

from ...errors import InputError
from .file import Heads, MrdFile, has_flag, is_siemens
from .header import field_of_view_mm, stated_centre

_PHASE_STABILISATION = (30, 31)
AUXILIARY = (
    ismrmrd.ACQ_IS_NOISE_MEASUREMENT,
    ismrmrd.ACQ_IS_NAVIGATION_DATA,
    ismrmrd.ACQ_IS_PHASECORR_DATA,
    ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
    ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
    ismrmrd.ACQ_IS_RTFEEDBACK_DATA,
    *_PHASE_STABILISATION,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Kinds:
    """One boolean for each readout of a file.

    Attributes:
        imaging: It belongs to a contrast.
        reference: It serves the coil maps. An imaging line can do so too.
        notes: What was left out although it might have been meant for use.
    """

    imaging: Bool[np.ndarray, " readouts"]
    reference: Bool[np.ndarray, " readouts"]
    notes: tuple[str, ...]

    @property
    def reference_only(self) -> Bool[np.ndarray, " readouts"]:
        return self.reference & ~self.imaging


def classify(file: MrdFile) -> Kinds:
    """Sort a file's readouts, and refuse imaging lines that cannot be reconstructed."""
    heads, notes = file.heads, []
    wanted = ~has_flag(heads, *AUXILIARY)
    both = has_flag(heads, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
    only = has_flag(heads, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION) & ~both

    # Flag 29 means a surface-coil correction scan. Siemens' converter sets it on imaging lines that the
    # scanner marked for "raw data correction".
    marked = wanted & has_flag(heads, ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA)
    plain = wanted & ~marked & ~only
    like_imaging = _same_format(heads, plain) if plain.any() else np.ones_like(plain)
    skipped = marked & ~(like_imaging & is_siemens(file.header))
    if doubtful := np.count_nonzero(skipped & like_imaging):
        notes.append(
            f"{doubtful} readouts of {file.path} are flagged as a surface-coil correction scan (flag 29), "
            "and are left out. If they are imaging lines, clear that flag."
        )
    wanted &= ~skipped
    if (scaled := np.count_nonzero(marked & wanted)) and plain.any():
        notes.append(
            f"The scanner scaled {scaled} lines of {file.path} for its raw-data correction, whose factors "
            "the file lacks. Unless the converter applied them, the images are wrong. Give the .dat file "
            "instead."
        )

    imaging, reference = wanted & ~only, wanted & (only | both)
    if _centre_is_flagged_away(file, imaging, wanted & only):
        imaging = wanted
    if imaging.any():
        _refuse_unsupported(file, heads[imaging])
    return Kinds(imaging, reference, tuple(notes))


def usable_reference(file: MrdFile, kinds: Kinds, main: MrdFile, imaging: Heads) -> Kinds:
    """`kinds` without reference lines whose channels or field of view are not those of `imaging`.

    `imaging` are the imaging lines of `main`, which may be the same file.
    """
    wanted = field_of_view_mm(main.header.encoding[0])
    spaces = [
        index
        for index, encoding in enumerate(file.header.encoding)
        if np.allclose(field_of_view_mm(encoding), wanted, rtol=0.01)
    ]
    fits = np.isin(file.heads["encoding_space_ref"], spaces)
    fits &= file.heads["active_channels"] == imaging["active_channels"][0]
    if not np.any(kinds.reference_only & ~fits):
        return kinds
    note = (
        f"The reference scan in {file.path} has other channels or another field of view than the imaging "
        "lines, so it is not used for the coil maps."
    )
    return Kinds(kinds.imaging, kinds.reference & fits, (*kinds.notes, note))


def _same_format(heads: Heads, examples: np.ndarray) -> np.ndarray:
    fields = ("number_of_samples", "active_channels", "sample_time_us")
    return np.all([np.isin(heads[name], heads[name][examples]) for name in fields], axis=0)


def _centre_is_flagged_away(file: MrdFile, imaging: np.ndarray, calibration: np.ndarray) -> bool:
    """Whether an embedded calibration region is flagged as calibration only, its imaging lines too.

    Embedded lines are part of the scan itself, and without them it would have no k-space centre.
    """
    encoding = file.header.encoding[0]
    mode = getattr(encoding.parallelImaging, "calibrationMode", None)
    if mode is None or mode.value != "embedded" or not calibration.any():
        return False
    counters = file.heads["idx"]
    at_centre = np.all(
        [counters[f"kspace_encode_step_{axis}"] == stated_centre(encoding, axis) for axis in (1, 2)], axis=0
    )
    return bool(np.any(at_centre & calibration) and not np.any(at_centre & imaging))


def _refuse_unsupported(file: MrdFile, heads: Heads) -> None:
    encoding = file.header.encoding[0]
    if encoding.trajectory.value == "epi":
        raise InputError(
            f"{file.path} has an epi trajectory, which cannot be reconstructed. Cartesian, radial and "
            "spiral scans can."
        )
    multiband = getattr(encoding.parallelImaging, "multiband", None)
    dwell, channels = heads["sample_time_us"], heads["active_channels"]
    compressed = has_flag(heads, *range(ismrmrd.ACQ_COMPRESSION1, ismrmrd.ACQ_COMPRESSION4 + 1))
    turned = any(np.ptp(heads[name], axis=0).max() > 0.01 for name in ("phase_dir", "slice_dir"))
    features = {
        "several encoding spaces": heads["encoding_space_ref"].any(),
        "compressed readouts": compressed.any(),
        "a varying number of channels, or none": np.ptp(channels) or not channels[0],
        "a varying dwell time": np.ptp(dwell) > 1e-3 * dwell.max(),
        "slices in several orientations": turned,
        "simultaneous multi-slice encoding": multiband is not None and multiband.multiband_factor > 1,
    }
    for feature, found in features.items():
        if found:
            raise InputError(
                f"{file.path} has {feature}, which cannot be reconstructed. Convert or split it first."
            )
