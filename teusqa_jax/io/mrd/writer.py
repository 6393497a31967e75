"""A simulated scan as an ISMRMRD file."""

import contextlib
import json
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
from ismrmrd import xsd

from ...checks import require_positive
from ...errors import InputError
from ...files.atomic import refuse_existing, writing
from ...linalg.randomness import Seed
from ...models.per_pulse import PULSES
from ...models.registry import PRESETS, settings_of
from ...sampling.patterns.ordering import counter_sizes, counters_of
from ...sampling.patterns.sizes import sizes_in_affine
from ...sampling.trajectory import Trajectory
from ...workflows.measured.acquire import Acquisition, acquire
from ...workflows.scan.scan import Scan, readout_of
from ..trajectory_units import CYCLES
from .file import Heads, flag_bits
from .header import (
    BLOCKS_PARAMETER,
    LPS_TO_RAS,
    PROTOCOL_PARAMETER,
    UNIT_PARAMETER,
    cartesian_encoding,
    text_parameters,
    trajectory_encoding,
)

_CHUNK = 1024
_MAX_SAMPLES = 2**16 - 1


def write_simulated(path: Path, scan: Scan, key: Seed, affine: np.ndarray, overwrite: bool) -> None:
    refuse_existing(path, overwrite)
    shape = (1, *scan.tissue.shape)[-3:]
    if scan.slices and shape[0] != scan.slices:
        raise InputError(
            f"A raw file of {scan.slices} slices needs maps of them all, and these have {shape[0]}."
        )
    if scan.slices or isinstance(scan.mask, Trajectory):
        # The format has the plane of a slice or a trajectory first.
        shape, affine = (*shape[1:], shape[0]), affine[:, [1, 2, 0, 3]]
    lps = LPS_TO_RAS @ affine
    voxel_mm = np.array(sizes_in_affine(lps))
    require_positive("The voxel size", voxel_mm)
    acquisition = acquire(scan, key)
    if acquisition.noise.shape[2] > _MAX_SAMPLES:
        raise InputError(
            f"An ISMRMRD readout holds at most {_MAX_SAMPLES} samples. Use more and shorter ones."
        )
    heads = _heads(scan, acquisition)
    heads["position"] = (lps @ [*(np.array(shape) // 2), 1])[:3]
    if scan.slices:
        offsets = acquisition.table["slice"] - shape[2] // 2
        heads["position"][len(acquisition.noise) :] += offsets[:, None] * lps[:3, 2]
    heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = (lps[:3, :3] / voxel_mm).T
    readouts = [*acquisition.noise, *acquisition.readouts]
    trajectories = [np.zeros(0)] * len(readouts)
    if isinstance(scan.mask, Trajectory):
        played = scan.mask.positions[acquisition.table["contrast"], acquisition.table["k1"]]
        trajectories[len(acquisition.noise) :] = played
        heads["trajectory_dimensions"][len(acquisition.noise) :] = 2
        heads["center_sample"][len(acquisition.noise) :] = np.argmin(np.linalg.norm(played, axis=-1), 1)
    with writing(path, overwrite) as partial, h5py.File(partial, "w") as file:
        group = file.create_group("dataset")
        xml = xsd.ToXML(_header(scan, shape, voxel_mm)).encode("ascii")
        group.create_dataset("xml", data=[xml], dtype=h5py.string_dtype("ascii"))
        data = group.create_dataset("data", (len(heads),), ismrmrd.hdf5.acquisition_dtype, maxshape=(None,))
        for start in range(0, len(heads), _CHUNK):
            records = np.zeros(len(heads[start : start + _CHUNK]), ismrmrd.hdf5.acquisition_dtype)
            records["head"] = heads[start : start + _CHUNK]
            for row, record in enumerate(records, start):
                record["traj"] = trajectories[row].astype(np.float32).ravel()
                record["data"] = np.ascontiguousarray(readouts[row], np.complex64).view(np.float32).ravel()
            data[start : start + len(records)] = records


def _heads(scan: Scan, acquisition: Acquisition) -> Heads:
    table, (noises, channels, samples) = acquisition.table, acquisition.noise.shape
    heads = np.zeros(noises + len(table["k1"]), ismrmrd.hdf5.acquisition_header_dtype)
    heads["version"], heads["scan_counter"] = 1, np.arange(len(heads))
    heads["sample_time_us"] = 1000 * readout_of(scan) / samples
    heads["number_of_samples"], heads["center_sample"] = samples, samples // 2
    heads["available_channels"] = heads["active_channels"] = channels
    heads["flags"][:noises] = flag_bits(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    heads["flags"][-1] = flag_bits(ismrmrd.ACQ_LAST_IN_MEASUREMENT)
    index = heads["idx"][noises:]
    index["kspace_encode_step_1"], index["kspace_encode_step_2"] = table["k1"], table["k2"]
    index["slice"] = table.get("slice", 0)
    counters = counters_of(scan.model, table)
    index["set"], index["contrast"], index["average"] = counters["set"], counters["echo"], counters["average"]
    return heads


def _header(scan: Scan, shape: tuple[int, ...], voxel_mm: np.ndarray) -> xsd.ismrmrdHeader:
    shape = (*shape[:2], 1) if scan.slices else shape
    fov_mm = (voxel_mm * shape).tolist()
    encoding, parameters = cartesian_encoding(shape, fov_mm, fov_mm[0]), {}
    if isinstance(scan.mask, Trajectory):
        encoding = trajectory_encoding(shape, fov_mm, scan.pattern.name if scan.pattern else "other")
        parameters[UNIT_PARAMETER] = CYCLES
    encoding.encodingLimits.set, encoding.encodingLimits.contrast = (
        xsd.limitType(minimum=0, maximum=size - 1, center=0) for size in counter_sizes(scan.model)
    )
    if scan.slices:
        encoding.encodingLimits.slice = xsd.limitType(minimum=0, maximum=scan.slices - 1, center=0)
    header = xsd.ismrmrdHeader(
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=127_740_000),
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            receiverChannels=len(scan.whitening)
        ),
        encoding=[encoding],
    )
    if any(type(scan.model) is kind for kind, _ in PRESETS.values()):
        settings = settings_of(scan.model)
        names = {"TR": "tr_ms", "TI": "ti_ms", "echo_spacing": "esp_ms", "flipAngle_deg": "flip_deg"}
        lists = {field: np.ravel(settings.get(name, [])).tolist() for field, name in names.items()}
        header.sequenceParameters = xsd.sequenceParametersType(sequence_type=settings["sequence"], **lists)
    # The standard fields cannot say everything, such as whether TIs are interleaved. For a user's model this
    # names the class, which reading the file never imports.
    with contextlib.suppress(InputError):
        parameters[PROTOCOL_PARAMETER] = json.dumps(settings_of(scan.model))
    if scan.blocks == PULSES:
        parameters[BLOCKS_PARAMETER] = PULSES
    header.userParameters = text_parameters(parameters) if parameters else None
    return header
