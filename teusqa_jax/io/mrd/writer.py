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
from ...models.registry import PRESETS, Settings, settings_of
from ...numerics.randomness import Seed
from ...patterns.ordering import counter_sizes, counters_of
from ...pipeline.acquire import Acquisition, acquire
from ...scan.scan import Scan
from ..atomic import refuse_existing, writing
from .file import Heads, flag_bits
from .header import LPS_TO_RAS, PROTOCOL_PARAMETER, cartesian_encoding, text_parameters

_CHUNK = 1024


def write_simulated(path: Path, scan: Scan, key: Seed, affine: np.ndarray, overwrite: bool) -> None:
    refuse_existing(path, overwrite)
    shape = (1, *scan.tissue.shape)[-3:]
    lps = LPS_TO_RAS @ affine
    voxel_mm = np.linalg.norm(lps[:3, :3], axis=0)
    require_positive("The voxel size", voxel_mm)
    acquisition = acquire(scan, key)
    heads = _heads(scan, acquisition)
    heads["position"] = (lps @ [*(np.array(shape) // 2), 1])[:3]
    heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = (lps[:3, :3] / voxel_mm).T
    readouts = [*acquisition.noise, *acquisition.readouts]
    with writing(path, overwrite) as partial, h5py.File(partial, "w") as file:
        group = file.create_group("dataset")
        xml = xsd.ToXML(_header(scan, shape, voxel_mm)).encode("ascii")
        group.create_dataset("xml", data=[xml], dtype=h5py.string_dtype("ascii"))
        data = group.create_dataset("data", (len(heads),), ismrmrd.hdf5.acquisition_dtype, maxshape=(None,))
        for start in range(0, len(heads), _CHUNK):
            records = np.zeros(len(heads[start : start + _CHUNK]), ismrmrd.hdf5.acquisition_dtype)
            records["head"] = heads[start : start + _CHUNK]
            for record, values in zip(records, readouts[start : start + _CHUNK], strict=True):
                record["traj"] = np.zeros(0, np.float32)
                record["data"] = np.ascontiguousarray(values, np.complex64).view(np.float32).ravel()
            data[start : start + len(records)] = records


def _heads(scan: Scan, acquisition: Acquisition) -> Heads:
    table, (noises, channels, samples) = acquisition.table, acquisition.noise.shape
    heads = np.zeros(noises + len(table["k1"]), ismrmrd.hdf5.acquisition_header_dtype)
    heads["version"], heads["scan_counter"], heads["sample_time_us"] = 1, np.arange(len(heads)), 10
    heads["number_of_samples"], heads["center_sample"] = samples, samples // 2
    heads["available_channels"] = heads["active_channels"] = channels
    heads["flags"][:noises] = flag_bits(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    heads["flags"][-1] = flag_bits(ismrmrd.ACQ_LAST_IN_MEASUREMENT)
    index = heads["idx"][noises:]
    index["kspace_encode_step_1"], index["kspace_encode_step_2"] = table["k1"], table["k2"]
    counters = counters_of(scan.model, table)
    index["set"], index["contrast"], index["average"] = counters["set"], counters["echo"], counters["average"]
    return heads


def _header(scan: Scan, shape: tuple[int, ...], voxel_mm: np.ndarray) -> xsd.ismrmrdHeader:
    fov_mm = (voxel_mm * shape).tolist()
    encoding = cartesian_encoding(shape, fov_mm, fov_mm[0])
    encoding.encodingLimits.set, encoding.encodingLimits.contrast = (
        xsd.limitType(minimum=0, maximum=size - 1, center=0) for size in counter_sizes(scan.model)
    )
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
        header.userParameters = _own_protocol(settings)
    else:
        # Reading such a file names the class that it needs, and never imports it.
        with contextlib.suppress(InputError):
            header.userParameters = _own_protocol(settings_of(scan.model))
    return header


def _own_protocol(settings: Settings) -> xsd.userParametersType:
    """The standard fields cannot say everything, such as whether TIs are interleaved."""
    return text_parameters({PROTOCOL_PARAMETER: json.dumps(settings)})
