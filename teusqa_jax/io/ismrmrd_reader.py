"""Cartesian ISMRMRD raw data, read in bulk: first all headers, then the readouts in chunks."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import ismrmrd
import numpy as np

from ..errors import InputError, require_choice
from ..estimation.noise import noise_covariance
from ..pipeline.raw import LineStore, RawData, along_readout, require_slice_size
from . import ismrmrd_header
from .stored import require_bytes

DEFAULT_COUNTERS = ("set", "contrast")
_COUNTERS = ("contrast", "set", "phase", "repetition", "segment", "average", *(f"user{i}" for i in range(8)))
_CHUNK_BYTES = 2**25
_NOT_IMAGING = (
    ismrmrd.ACQ_IS_NOISE_MEASUREMENT,
    ismrmrd.ACQ_IS_NAVIGATION_DATA,
    ismrmrd.ACQ_IS_PHASECORR_DATA,
    ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
    ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
    ismrmrd.ACQ_IS_RTFEEDBACK_DATA,
    ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA,
    30,  # phase stabilisation reference
    31,  # phase stabilisation
)


def flag_bits(*flags: int) -> np.uint64:
    """The format counts its flags from 1."""
    return np.uint64(sum(1 << (flag - 1) for flag in flags))


def _has(heads: Any, *flags: int) -> Any:
    return heads["flags"] & flag_bits(*flags) != 0


def read_ismrmrd(path: Path, counters: Sequence[str]) -> RawData:
    path.stat()
    with ismrmrd.File(str(path), "r") as file:
        groups = sorted(file.find_data())
        if not groups or ("dataset" not in groups and len(groups) > 1):
            raise InputError(
                f"{path} needs exactly one ISMRMRD dataset, but has {len(groups)}. Convert one measurement."
            )
        group = file["dataset" if "dataset" in groups else groups[0]]
        if not group.has_header() or not group.has_acquisitions():
            raise InputError(
                f"{path} lacks an ISMRMRD header or raw acquisitions. Convert the raw data again."
            )
        # The XML parser quotes the values that it dislikes, and those may be a patient's.
        with warnings.catch_warnings(action="ignore"):
            try:
                header = group.header
            except Exception:
                raise InputError(
                    f"The XML header of {path} does not follow the ISMRMRD schema. Convert it again."
                ) from None
        return _read(path, header, group.acquisitions.data, counters)


def _chunks(records: Any) -> Iterator[tuple[int, Any]]:
    start, size = 0, 16
    while start < len(records):
        chunk = records[start : start + size]
        yield start, chunk
        start += size
        size = int(np.clip(_CHUNK_BYTES // max(1, 4 * max(map(len, chunk["data"]))), 1, 4 * size))


def _heads(path: Path, records: Any) -> Any:
    require_bytes(path, 340 * len(records), path.stat().st_size * (50 if records.compression else 1))
    heads = []
    for _, chunk in _chunks(records):
        head = chunk["head"]
        claimed = 2 * head["number_of_samples"].astype(int) * head["active_channels"]
        if np.any(claimed != np.fromiter(map(len, chunk["data"]), int)):
            raise InputError(
                f"An acquisition in {path} holds another number of samples than its header claims. Convert "
                "it again."
            )
        heads.append(head.copy())
    if not heads:
        raise InputError(f"{path} holds no acquisitions. Convert the raw data again.")
    return np.concatenate(heads)


def _read(path: Path, header: Any, records: Any, counters: Sequence[str]) -> RawData:
    encoding = header.encoding[0]
    if encoding.trajectory.value != "cartesian":
        raise InputError(
            f"{path} has a {encoding.trajectory.value} trajectory. Only Cartesian scans can be reconstructed."
        )
    shape, encoded = ismrmrd_header.recon_shape(encoding), encoding.encodedSpace.matrixSize.x
    require_slice_size(1, 1, (encoded, *shape), shape[1:])
    heads = _heads(path, records)
    imaging = ~_has(heads, *_NOT_IMAGING)
    _refuse_unsupported(path, heads[imaging], encoding)
    head, is_2d = heads[imaging], shape[2] == 1

    q, contrasts = _contrasts(path, head, counters)
    offsets = ismrmrd_header.centre_offsets(encoding)
    k1, k2 = (head["idx"][f"kspace_encode_step_{axis + 1}"].astype(int) + offsets[axis] for axis in range(2))
    for axis, (k, size) in enumerate(zip((k1, k2), shape[1:], strict=True)):
        if k.min() < 0 or k.max() >= size:
            raise InputError(
                f"kspace_encode_step_{axis + 1} of {path} runs from {k.min() - offsets[axis]} to "
                f"{k.max() - offsets[axis]}, outside the matrix of {size} with centre "
                f"{size // 2 - offsets[axis]}. Check the header's encoding limits."
            )
    notes, positions = [], None
    if is_2d:
        k2, positions = _slice_order(head)
        shape = (*shape[:2], len(positions))
        if len(positions) > 2 and np.ptp(np.diff(positions, axis=0), axis=0).max() > 0.01:
            notes.append("The slices are not evenly spaced, so the maps' geometry is approximate.")
    channels = int(head["active_channels"][0])
    require_slice_size(contrasts, channels, shape, shape[:2] if is_2d else shape[1:])
    first, kept = _readout_extent(path, head, encoded)
    require_bytes(path, channels * len(head) * shape[0], 4 * path.stat().st_size)

    lines = np.column_stack([q, k1, k2])
    # A line that serves both ends is stored twice: in its contrast, and with the calibration lines.
    only = _calibration_only(head)
    flagged = only | _has(head, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
    serves = flagged & (q == np.argmax(np.bincount(q[only]))) if only.any() else only
    copies = (~only).astype(int) + serves
    lines = np.repeat(lines, copies, axis=0)
    lines[np.cumsum(copies)[serves] - 1, 0] = contrasts

    store, noise = LineStore((shape[0], len(lines), channels)), []
    number = np.cumsum(imaging) - 1
    is_noise = _has(heads, ismrmrd.ACQ_IS_NOISE_MEASUREMENT) & (heads["active_channels"] == channels)
    dwell, left = float(head["sample_time_us"][0]), encoded // 2 - shape[0] // 2
    for start, chunk in _chunks(records):
        for row in np.flatnonzero(is_noise[start : start + len(chunk)]):
            ratio = chunk[row]["head"]["sample_time_us"] / dwell if dwell > 0 else 0
            noise.append(_samples(chunk[row]) * np.sqrt(ratio or 1))
        rows = np.flatnonzero(imaging[start : start + len(chunk)])
        which = number[start + rows]
        block = np.zeros((len(rows), channels, encoded), np.complex64)
        for line, row, index in zip(block, rows, which, strict=True):
            line[:, first[index] : first[index] + kept[index]] = _samples(chunk[row])
        if not is_2d and not np.isfinite(block).all():
            raise InputError(
                f"A readout in {path} holds NaN or infinity, which would reach every slice. Remove it."
            )
        hybrid = along_readout(np.fft.ifft, block.transpose(2, 0, 1))[left : left + shape[0]]
        store.append(np.repeat(hybrid, copies[which], axis=1))

    protocol, doubts = ismrmrd_header.protocol(header, contrasts)
    return RawData(
        shape,
        contrasts,
        is_2d,
        lines,
        store,
        noise_covariance(np.concatenate(noise, axis=1)) / ismrmrd_header.noise_bandwidth(header)
        if noise
        else None,
        ismrmrd_header.affine(encoding, shape, head[0], positions),
        protocol,
        (first.max() / encoded, np.min(first + kept) / encoded),
        (*notes, *doubts),
    )


def _samples(record: Any) -> np.ndarray:
    """(C, samples), without the discarded ones, in the direction of increasing k."""
    head = record["head"]
    count = int(head["number_of_samples"])
    values = (
        record["data"]
        .view(np.complex64)
        .reshape(-1, count)[:, head["discard_pre"] : count - int(head["discard_post"])]
    )
    return values[:, ::-1] if _has(head, ismrmrd.ACQ_IS_REVERSE) else values


def _calibration_only(head: Any) -> np.ndarray:
    return _has(head, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION) & ~_has(
        head, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING
    )


def _refuse_unsupported(path: Path, head: Any, encoding: Any) -> None:
    if _calibration_only(head).all():
        raise InputError(
            f"{path} holds only noise, calibration or other auxiliary scans. Give the imaging measurement."
        )
    multiband = getattr(encoding.parallelImaging, "multiband", None)
    dwell = head["sample_time_us"]
    for found, what in (
        (head["encoding_space_ref"].any(), "several encoding spaces"),
        (
            _has(head, *range(ismrmrd.ACQ_COMPRESSION1, ismrmrd.ACQ_COMPRESSION4 + 1)).any(),
            "compressed readouts",
        ),
        (
            np.ptp(head["active_channels"]) or not head["active_channels"][0],
            "a varying number of channels, or none",
        ),
        (np.ptp(dwell) > 1e-3 * dwell.max(), "a varying dwell time"),
        (encoding.encodedSpace.matrixSize.z > 1 and np.ptp(head["idx"]["slice"]), "several 3D slabs"),
        (
            any(np.ptp(head[name], axis=0).max() > 0.01 for name in ("phase_dir", "slice_dir")),
            "slices in several orientations",
        ),
        (multiband is not None and multiband.multiband_factor > 1, "simultaneous multi-slice encoding"),
    ):
        if found:
            raise InputError(f"{path} has {what}, which cannot be reconstructed. Convert or split it first.")


def _contrasts(path: Path, head: Any, counters: Sequence[str]) -> tuple[np.ndarray, int]:
    """Each line's contrast from `counters`, slowest first, and Q."""

    def values(name: str) -> np.ndarray:
        return (
            head["idx"]["user"][:, int(name[4:])] if name.startswith("user") else head["idx"][name]
        ).astype(int)

    imaging = ~_calibration_only(head)
    for name in ("contrast", "set", "phase"):
        if name not in counters and np.ptp(values(name)[imaging]):
            raise InputError(
                f"The counter {name!r} varies in {path}, and averaging over it would mix different images. "
                "Add it to the counters that make up the contrast, slowest first: --counters "
                f"{','.join([name, *counters])}"
            )
    q, total = np.zeros(len(head), int), 1
    for name in counters:
        require_choice("counter", name, _COUNTERS)
        size = int(values(name).max()) + 1
        q, total = q * size + values(name), total * size
        if total > 2**16:
            raise InputError(f"The counters of {path} give more than {2**16} contrasts. Check --counters.")
    return q, total


def _slice_order(head: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each line's slice, counted along the slice normal rather than in time, and the slices' positions."""
    _, first, slice_of = np.unique(head["idx"]["slice"], return_index=True, return_inverse=True)
    positions = head["position"][first].astype(float)
    order = np.argsort(positions @ head["slice_dir"][0], kind="stable")
    return np.argsort(order)[slice_of], positions[order]


def _readout_extent(path: Path, head: Any, encoded: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each readout starts on the encoded grid, and its length. `center_sample` counts along
    increasing k."""
    count, pre, post, centre = (
        head[name].astype(int)
        for name in ("number_of_samples", "discard_pre", "discard_post", "center_sample")
    )
    kept, skipped = count - pre - post, np.where(_has(head, ismrmrd.ACQ_IS_REVERSE), post, pre)
    # Some writers leave the centre of a full readout at 0.
    first = np.where((centre == 0) & (kept == encoded), 0, encoded // 2 - centre + skipped)
    if kept.min() < 1 or first.min() < 0 or np.max(first + kept) > encoded:
        raise InputError(
            f"A readout of {path} does not fit the encoded matrix of {encoded}. Check number_of_samples, "
            "center_sample and the discarded samples."
        )
    return first, kept
