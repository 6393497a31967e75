"""One ISMRMRD file: its XML header, the headers of all its readouts, and their samples on demand."""

import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol

import ismrmrd
import numpy as np
from ismrmrd import xsd
from jaxtyping import Bool, Complex, Float, Int

from ...errors import InputError
from ...files.stored import reading, require_bytes
from ...workflows.protocol.facts import Doubt, Facts

# Readout headers, as a structured array with the specification's field names.
Heads = np.ndarray

_CHUNK_BYTES = 2**25
_HEAD_BYTES = 340
# Headers differ in a few counters only, so HDF5 can compress them about this much.
_MAX_HEAD_COMPRESSION = 50


class Records(Protocol):
    """The readouts, each with its "head" and its "data", as in an HDF5 dataset."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice) -> np.ndarray: ...


def flag_bits(*flags: int) -> np.uint64:
    """The bit mask of these flags, which the format counts from 1."""
    return np.uint64(sum(1 << (flag - 1) for flag in flags))


def has_flag(heads: Heads, *flags: int) -> Bool[np.ndarray, " readouts"]:
    """Which readouts carry any of these flags."""
    return heads["flags"] & flag_bits(*flags) != 0


@dataclasses.dataclass(frozen=True, eq=False)
class MrdFile:
    """An open file.

    Attributes:
        power: Each readout's summed squared magnitude.
        peak: The index of each readout's strongest sample, as stored.
        conjugate: Whether samples are conjugated as they are read, which turns their Fourier sign.
        doubts: What is doubtful about the file, or about the sequence that describes it.
        positions_of: From a sequence file, where a readout's samples lie, in cycles across the field of view.
        played: What that file states about the contrasts.
        calibrating: Imaging readouts of several contrasts that together make one image, for the coil maps.
    """

    path: Path
    header: xsd.ismrmrdHeader
    heads: Heads
    power: Float[np.ndarray, " readouts"]
    peak: Int[np.ndarray, " readouts"]
    conjugate: bool
    _records: Records
    doubts: tuple[Doubt, ...] = ()
    positions_of: Callable[[int], Float[np.ndarray, "samples 2"]] | None = None
    played: Facts | None = None
    calibrating: Int[np.ndarray, " n"] | tuple[()] = ()

    def batches(self, rows: Int[np.ndarray, " n"]) -> Iterator[list[Complex[np.ndarray, "C samples"]]]:
        """The readouts numbered `rows`, which must ascend, a bounded batch at a time.

        Discarded samples are gone, and the rest run in the direction of increasing k.
        """
        return (
            [self._samples(head, record["data"]) for head, record in batch] for batch in self._batches(rows)
        )

    def trajectories(self, rows: Int[np.ndarray, " n"]) -> Iterator[Float[np.ndarray, "samples dimensions"]]:
        """Where the samples of `batches` lie, in the file's own unit."""
        if self.positions_of is not None:
            yield from map(self.positions_of, rows.tolist())
            return
        for head, record in itertools.chain.from_iterable(self._batches(rows)):
            if len(record["traj"]) != int(head["number_of_samples"]) * int(head["trajectory_dimensions"]):
                raise InputError(
                    f"A trajectory in {self.path} has another length than its header claims. Convert it "
                    "again."
                )
            yield _kept(head, record["traj"].reshape(-1, head["trajectory_dimensions"]).T).T

    def readouts(self, rows: Int[np.ndarray, " n"]) -> list[Complex[np.ndarray, "C samples"]]:
        """All of `batches` at once, for the few readouts of a noise or phase-correction scan."""
        return [readout for batch in self.batches(rows) for readout in batch]

    def _batches(self, rows: Int[np.ndarray, " n"]) -> Iterator[list[tuple[Heads, np.ndarray]]]:
        with reading(self.path):
            for start, chunk in _chunks(self._records):
                first, stop = np.searchsorted(rows, [start, start + len(chunk)])
                if stop > first:
                    yield [(self.heads[row], chunk[row - start]) for row in rows[first:stop]]
                if stop == len(rows):
                    return

    def _samples(self, head: Heads, data: np.ndarray) -> Complex[np.ndarray, "C samples"]:
        forwards = _kept(head, data.view(np.complex64).reshape(-1, int(head["number_of_samples"])))
        return forwards.conj() if self.conjugate else forwards


def _kept(head: Heads, stored: np.ndarray) -> np.ndarray:
    """Along the last axis: without the discarded samples, and turned round if the readout is reversed."""
    kept = stored[:, head["discard_pre"] : stored.shape[1] - int(head["discard_post"])]
    return kept[:, ::-1] if has_flag(head, ismrmrd.ACQ_IS_REVERSE) else kept


def is_siemens(header: xsd.ismrmrdHeader) -> bool:
    """Whether the file comes from a Siemens scanner, whose converter has conventions of its own."""
    vendor = getattr(header.acquisitionSystemInformation, "systemVendor", None)
    return "siemens" in (vendor or "").lower()


@contextlib.contextmanager
def open_mrd(path: Path, fourier_sign: int | None) -> Iterator[MrdFile]:
    """Open a file and read all its headers. Without `fourier_sign`, the vendor's is assumed."""
    with contextlib.ExitStack() as stack:
        with reading(path):
            path.stat()
            group = _dataset(path, stack.enter_context(ismrmrd.File(str(path), "r")))
            header, records = _xml_header(path, group), group.acquisitions.data
            held = path.stat().st_size * (_MAX_HEAD_COMPRESSION if records.compression else 1)
            require_bytes(path, _HEAD_BYTES * len(records), held)
            heads, power, peak = survey(path, records)
        conjugate = is_siemens(header) if fourier_sign is None else fourier_sign > 0
        yield MrdFile(path, header, heads, power, peak, conjugate, records)


def _dataset(path: Path, file: ismrmrd.File) -> ismrmrd.file.Container:
    groups = sorted(file.find_data())
    if not groups or ("dataset" not in groups and len(groups) > 1):
        raise InputError(
            f"{path} needs exactly one ISMRMRD dataset, but has {len(groups)}. Convert one measurement."
        )
    group = file["dataset" if "dataset" in groups else groups[0]]
    if not group.has_header() or not group.has_acquisitions():
        raise InputError(f"{path} lacks an ISMRMRD header or raw acquisitions. Convert the raw data again.")
    return group


def _xml_header(path: Path, group: ismrmrd.file.Container) -> xsd.ismrmrdHeader:
    # The XML parser quotes the values that it dislikes, and those may be a patient's.
    with warnings.catch_warnings(action="ignore"):
        try:
            return group.header
        except Exception:
            raise InputError(
                f"The XML header of {path} does not follow the ISMRMRD schema. Convert it again."
            ) from None


def _chunks(records: Records) -> Iterator[tuple[int, np.ndarray]]:
    """Runs of records with their first index. A run grows until it holds about `_CHUNK_BYTES`."""
    start, size = 0, 16
    while start < len(records):
        chunk = records[start : start + size]
        yield start, chunk
        start += size
        record_bytes = max(1, 4 * max(map(len, chunk["data"])))
        size = int(np.clip(_CHUNK_BYTES // record_bytes, 1, 4 * size))


def survey(path: Path, records: Records) -> tuple[Heads, np.ndarray, np.ndarray]:
    """Each readout's header, power and strongest sample."""
    heads, power, peak = [], [], []
    for _, chunk in _chunks(records):
        head = chunk["head"]
        claimed = 2 * head["number_of_samples"].astype(int) * head["active_channels"]
        if np.any(claimed != np.fromiter(map(len, chunk["data"]), int)):
            raise InputError(
                f"An acquisition in {path} holds another number of samples than its header claims. Convert "
                "it again."
            )
        heads.append(head.copy())
        for values, channels in zip(chunk["data"], head["active_channels"], strict=True):
            parts = values.reshape(channels, -1) if len(values) else np.zeros((1, 2))
            squares = np.einsum("cs,cs->s", parts, parts, dtype=float)
            per_sample = squares[::2] + squares[1::2]
            power.append(per_sample.sum())
            peak.append(per_sample.argmax())
    if not heads:
        raise InputError(f"{path} holds no acquisitions. Convert the raw data again.")
    return np.concatenate(heads), np.nan_to_num(power, posinf=0), np.array(peak)
