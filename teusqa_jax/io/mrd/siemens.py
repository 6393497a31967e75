"""A Siemens raw file (.dat), which twixtools parses, presented as the ISMRMRD file that it would convert to.

Nothing about the patient, the study or the site is taken over.
"""

import contextlib
import io
import re
import warnings
from pathlib import Path
from typing import Any

import ismrmrd
import numpy as np
from ismrmrd import xsd

from ...errors import InputError
from ...files.extras import optional_module
from ...files.stored import reading
from ...report import Record
from ...workflows.protocol.facts import Doubt
from . import header
from .file import Heads, MrdFile, flag_bits, survey

# One readout, as twixtools has it.
Line = Any

_FLAGS = {
    "NOISEADJSCAN": ismrmrd.ACQ_IS_NOISE_MEASUREMENT,
    "PATREFSCAN": ismrmrd.ACQ_IS_PARALLEL_CALIBRATION,
    "PATREFANDIMASCAN": ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING,
    "REFLECT": ismrmrd.ACQ_IS_REVERSE,
    "PHASCOR": ismrmrd.ACQ_IS_PHASECORR_DATA,
    "HPFEEDBACK": ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
    "RTFEEDBACK": ismrmrd.ACQ_IS_RTFEEDBACK_DATA,
    "RETRO_DUMMYSCAN": ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
    "PHASESTABSCAN": ismrmrd.ACQ_IS_NAVIGATION_DATA,
    "REFPHASESTABSCAN": ismrmrd.ACQ_IS_NAVIGATION_DATA,
    "noname60": ismrmrd.ACQ_IS_NAVIGATION_DATA,
}
_COUNTERS = {
    "Lin": "kspace_encode_step_1",
    "Par": "kspace_encode_step_2",
    "Ave": "average",
    "Sli": "slice",
    "Eco": "contrast",
    "Phs": "phase",
    "Rep": "repetition",
    "Set": "set",
    "Seg": "segment",
}
_USER_COUNTERS = ("Ida", "Idb", "Idc", "Idd", "Ide")
# These two are as siemens_to_ismrmrd has them. A noise scan within a measurement takes this long.
_NOISE_BANDWIDTH, _NOISE_SCAN_US = 0.793, 7680
_CARTESIAN, _THREE_DIMENSIONAL = 1, 4
# After the last column's name come the rows: a coil's name, its FFT scale, and the factor's two parts.
_CORRECTION_TABLE = re.compile(r'"dRawDataCorrectionFactorIm">(.*?)<(?:Param|Method|Event)', re.DOTALL)
_CORRECTION_ROW = re.compile(r'\{\s*"[^"]*"\s*\}\s*\{[^{}]*\}' + 2 * r"\s*\{\s*([-+.\deE]*)\s*\}")


class _Records:
    """The readouts as ISMRMRD records, read from the file when they are asked for.

    Args:
        corrections: The factor of each channel, by the index of each line that takes it.
    """

    def __init__(self, lines: list[Line], heads: Heads, corrections: dict[int, np.ndarray]) -> None:
        self._lines, self._heads, self._corrections = lines, heads, corrections

    def __len__(self) -> int:
        return len(self._lines)

    def __getitem__(self, rows: slice) -> np.ndarray:
        records = np.zeros(len(self._heads[rows]), ismrmrd.hdf5.acquisition_dtype)
        records["head"] = self._heads[rows]
        for record, row in zip(records, range(len(self))[rows], strict=True):
            data = self._lines[row].data * self._corrections.get(row, 1)
            record["data"] = np.ascontiguousarray(data, np.complex64).view(np.float32).ravel()
        return records


class _Watching(io.StringIO):
    """twixtools prints that a file is damaged, and then repeats its last readout. This stops it."""

    def write(self, text: str) -> int:
        if "encountered an error" in text:
            raise EOFError("it ends within a readout")
        return len(text)


def read_siemens(path: Path, fourier_sign: int | None, has_sequence: bool) -> MrdFile:
    """The file's last measurement, with the noise scans of those before it."""
    *earlier, last = _measurements(path)
    with reading(path):
        is_pulseq = "pulseq" in str(last["hdr"]["MeasYaps"].get("tSequenceFileName", "")).lower()
        noise = [(one, [line for line in one["mdb"] if line.is_flag_set("NOISEADJSCAN")]) for one in earlier]
        lines = [line for line in last["mdb"] if not line.is_flag_set("ACQEND") and line.mdh.UsedChannels]
        if not lines:
            raise InputError(f"{path} holds no readouts in its last measurement. Export it again.")
        own = _heads(lines, last["hdr"], has_own_noise_scan=not is_pulseq)
        heads = np.concatenate([*(_heads(some, one["hdr"], False) for one, some in noise), own])
        corrections = _corrections(path, last, lines, first_row=len(heads) - len(lines))
        records = _Records([*(line for _, some in noise for line in some), *lines], heads, corrections)
        _, power, peak = survey(path, records)
        imaging = [line for line in lines if line.is_image_scan()] or lines
        described = _header(path, last["hdr"], imaging, is_pulseq and not has_sequence)
    doubts = []
    if not last["mdb"][-1].is_flag_set("ACQEND"):
        doubts.append(Doubt(f"{path} lacks the mark that ends a measurement, so lines may be missing."))
    if is_pulseq and not has_sequence:
        doubts.append(
            Doubt(f"A Pulseq file played {path}, so its matrix and timings are uncertain. Give it (--seq).")
        )
    return MrdFile(path, described, heads, power, peak, fourier_sign != -1, records, tuple(doubts))


def _measurements(path: Path) -> list[Record]:
    twixtools = optional_module("twixtools", "siemens", f"Reading {path} as Siemens raw data")
    with reading(path), warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(_Watching()):
        found = twixtools.read_twix(
            str(path),
            parse_pmu=False,
            parse_geometry=False,
            verbose=False,
            keep_syncdata=False,
            keep_acqend=True,
        )
        if not found:
            raise EOFError("it holds no measurement")
        return found


def _corrections(path: Path, measurement: Record, lines: list[Line], first_row: int) -> dict[int, np.ndarray]:
    """The scanner records some lines with another gain, flags them, and keeps each channel's factor."""
    flagged = [row for row, line in enumerate(lines) if line.is_flag_set("RAWDATACORRECTION")]
    if not flagged:
        return {}
    channels = lines[flagged[0]].mdh.UsedChannels
    # twixtools does not parse this table. It stands several times, and lists the channels in their order.
    for table in _CORRECTION_TABLE.findall(measurement["hdr_str"].tobytes().decode("latin-1")):
        factors = [complex(float(re_ or 0), float(im or 0)) for re_, im in _CORRECTION_ROW.findall(table)]
        if len(factors) >= channels and all(factors[:channels]):
            return dict.fromkeys((first_row + row for row in flagged), np.array(factors[:channels])[:, None])
    raise InputError(
        f"{path} has lines that need the raw-data correction, but no factors for its {channels} channels in "
        "a form that is supported. Convert it to ISMRMRD with a tool that applies them."
    )


def _heads(lines: list[Line], protocol: Record, has_own_noise_scan: bool) -> Heads:
    heads = np.zeros(len(lines), ismrmrd.hdf5.acquisition_header_dtype)
    if not lines:
        return heads
    each = [line.mdh for line in lines]
    for name, flag in _FLAGS.items():
        heads["flags"] |= flag_bits(flag) * np.array([line.is_flag_set(name) for line in lines], np.uint64)
    for theirs, ours in _COUNTERS.items():
        heads["idx"][ours] = [getattr(one.Counter, theirs) for one in each]
    heads["idx"]["user"][:, : len(_USER_COUNTERS)] = [
        [getattr(one.Counter, n) for n in _USER_COUNTERS] for one in each
    ]
    fields = ("number_of_samples", "active_channels", "center_sample", "discard_pre", "discard_post")
    values = [
        (one.SamplesInScan, one.UsedChannels, one.CenterCol, one.CutOff.Pre, one.CutOff.Post) for one in each
    ]
    for name, column in zip(fields, np.transpose(values), strict=True):
        heads[name] = column
    heads["acquisition_time_stamp"] = [one.TimeStamp for one in each]
    heads["sample_time_us"] = protocol["MeasYaps"]["sRXSPEC"]["alDwellTime"][0] / 1000
    if has_own_noise_scan:
        is_noise = np.array([line.is_flag_set("NOISEADJSCAN") for line in lines])
        heads["sample_time_us"][is_noise] = (
            np.floor(10 * _NOISE_SCAN_US / heads["number_of_samples"][is_noise]) / 10
        )

    from scipy.spatial.transform import Rotation  # Every command would pay for its import.

    places = [one.SliceData.SlicePos for one in each]
    heads["position"] = [(place.Sag, place.Cor, place.Tra) for place in places]
    quaternions = np.array([list(one.SliceData.Quaternion) for one in each], float)
    quaternions[~quaternions.any(1), 0] = 1
    axes = Rotation.from_quat(quaternions, scalar_first=True).as_matrix()
    heads["phase_dir"], heads["read_dir"], heads["slice_dir"] = np.moveaxis(axes, -1, 0)
    return heads


def _header(path: Path, protocol: Record, imaging: list[Line], lacks_its_sequence: bool) -> xsd.ismrmrdHeader:
    chosen, derived = protocol["MeasYaps"], protocol["Meas"]
    kspace, slab = chosen["sKSpace"], chosen["sSliceArray"]["asSlice"][0]
    if chosen.get("sSliceAcceleration", {}).get("lMultiBandFactor", 1) > 1:
        raise InputError(f"{path} has simultaneous multi-slice encoding, which cannot be reconstructed.")
    is_3d, oversampling = (
        kspace.get("ucDimension") == _THREE_DIMENSIONAL,
        derived.get("flReadoutOSFactor") or 2,
    )
    size = [
        round(kspace["lBaseResolution"] * oversampling),
        int(max(kspace["lPhaseEncodingLines"], derived.get("iPEFTLength") or 0)),
        int(max(kspace["lPartitions"], derived.get("i3DFTLength") or 0)) if is_3d else 1,
    ]
    fov_mm = (
        slab["dReadoutFOV"] * oversampling,
        slab["dPhaseFOV"] * (1 + kspace.get("dPhaseOversamplingForDialog", 0)),
        slab["dThickness"] * (1 + is_3d * kspace.get("dSliceOversamplingForDialog", 0)),
    )
    centres = imaging[0].mdh.CenterLin, imaging[0].mdh.CenterPar
    if lacks_its_sequence:
        size = _size_from_counters(path, imaging)
        centres = size[1] // 2, size[2] // 2
    encoding = header.cartesian_encoding(size, fov_mm, slab["dReadoutFOV"], centres)
    kind = str(derived.get("tScanningSequence", ""))
    if kspace.get("ucTrajectory", _CARTESIAN) != _CARTESIAN or "EP" in kind:
        encoding.trajectory = xsd.trajectoryType.EPI if "EP" in kind else xsd.trajectoryType.OTHER
    signature = re.search("[0-9a-f]{32}", str(protocol["Dicom"].get("tSequenceVariant", "")))
    return xsd.ismrmrdHeader(
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=0),
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            systemVendor="SIEMENS", relativeReceiverNoiseBandwidth=_NOISE_BANDWIDTH
        ),
        encoding=[encoding],
        sequenceParameters=None if lacks_its_sequence else _timings(chosen, kind),
        userParameters=header.text_parameters({header.SIGNATURE_PARAMETER: signature[0]})
        if signature
        else None,
    )


def _size_from_counters(path: Path, imaging: list[Line]) -> list[int]:
    """For a Pulseq scan, whose header describes a protocol that was not played."""
    counters = np.array([[getattr(line.mdh.Counter, name) for name in _COUNTERS] for line in imaging])
    only_counts = np.all(np.diff(counters[:, 0]) % 2**16 == 1) and not imaging[0].mdh.CenterLin
    if (
        not np.ptp(counters[:, 2:], axis=0).any()
        and not np.ptp(counters[:, 1])
        and (only_counts or not counters.any())
    ):
        raise InputError(
            f"A Pulseq file played {path}, and its readouts are only numbered. Give that file (--seq), "
            "which says where each belongs."
        )
    lines, partitions = (int(count + count % 2 * (count > 1)) for count in counters[:, :2].max(0) + 1)
    return [int(imaging[0].mdh.SamplesInScan), lines, partitions]


def _timings(chosen: Record, kind: str) -> xsd.sequenceParametersType:
    def milliseconds(name: str, count: int | None = None) -> list[float]:
        return [value / 1000 for value in (chosen.get(name) or [])[:count] if value]

    return xsd.sequenceParametersType(
        TR=milliseconds("alTR", 1),
        TE=milliseconds("alTE", int(chosen.get("lContrasts", 1))),
        TI=milliseconds("alTI"),
        flipAngle_deg=[value for value in chosen.get("adFlipAngleDegree") or [] if value],
        sequence_type=kind,
    )
