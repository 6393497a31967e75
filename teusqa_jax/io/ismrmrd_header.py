"""What we take from an ISMRMRD XML header. Nothing about the patient, the study or the site is read."""

import json
from typing import Any

import numpy as np

from ..errors import InputError
from ..models.presets import PRESETS

PROTOCOL_PARAMETER = "teusqa_protocol"
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def triple(value: Any) -> np.ndarray:
    return np.array([value.x, value.y, value.z])


def recon_shape(encoding: Any) -> tuple[int, int, int]:
    """The encoded matrix, less the readout's oversampling. Phase oversampling stays in the maps."""
    x, y, z = (int(size) for size in triple(encoding.encodedSpace.matrixSize))
    encoded, wanted = encoding.encodedSpace.fieldOfView_mm.x, encoding.reconSpace.fieldOfView_mm.x
    kept = round(x * wanted / encoded) if 0 < wanted <= encoded else encoding.reconSpace.matrixSize.x
    return min(x, kept), y, z


def centre_offsets(encoding: Any) -> list[int]:
    """What to add to the two encoding counters, so that the k-space centre lands on N // 2."""
    limits = encoding.encodingLimits
    steps = (limits.kspace_encoding_step_1, limits.kspace_encoding_step_2)
    sizes = recon_shape(encoding)[1:]
    return [
        0 if step is None or n == 1 else n // 2 - step.center for step, n in zip(steps, sizes, strict=True)
    ]


def affine(
    encoding: Any, shape: tuple[int, int, int], head: Any, slice_positions: np.ndarray | None
) -> np.ndarray:
    """Voxel N // 2 lies at the acquisition's position. `slice_positions` are a 2D scan's, in order."""
    with np.errstate(all="ignore"):
        voxel = triple(encoding.encodedSpace.fieldOfView_mm) / triple(encoding.encodedSpace.matrixSize)
    voxel = np.where(np.isfinite(voxel) & (voxel > 0), voxel, 1.0)
    directions = np.column_stack([head[name] for name in ("read_dir", "phase_dir", "slice_dir")]).astype(
        float
    )
    if not np.isfinite(directions).all() or abs(np.linalg.det(directions)) < 0.5:
        directions = np.eye(3)
    matrix, centre, position = directions * voxel, np.array(shape) // 2, head["position"]
    if slice_positions is not None:
        centre[2], position = 0, slice_positions[0]
        if np.linalg.norm(span := slice_positions[-1] - slice_positions[0]) > 1e-3:
            matrix[:, 2] = span / (len(slice_positions) - 1)
    result = np.eye(4)
    result[:3, :3], result[:3, 3] = matrix, np.nan_to_num(position - matrix @ centre)
    return _LPS_TO_RAS @ result


def noise_bandwidth(header: Any) -> float:
    """The receiver's filter lowers a noise scan's power by this factor, but not that in the field of view."""
    share = getattr(header.acquisitionSystemInformation, "relativeReceiverNoiseBandwidth", None)
    return float(share) if share and 0 < share <= 1 else 1.0


def protocol(header: Any, contrasts: int) -> tuple[dict[str, Any], list[str]]:
    """The sequence's name and settings, as far as the header states them, and what does not fit it."""
    for parameter in header.userParameters.userParameterString if header.userParameters else ():
        if parameter.name == PROTOCOL_PARAMETER:
            settings = json.loads(parameter.value)
            if not isinstance(settings, dict):
                raise InputError(
                    f"The header's {PROTOCOL_PARAMETER} is not a JSON object. Write the file again."
                )
            return settings, []
    given = header.sequenceParameters
    if given is None:
        return {}, []
    # Converters fill unused entries with zeros.
    tr, ti, te, spacing, flips = (
        [float(value) for value in values if value > 0]
        for values in (given.TR, given.TI, given.TE, given.echo_spacing, given.flipAngle_deg)
    )
    name = (given.sequence_type or "").lower()
    name = name if name in PRESETS else "ipfse" if ti else "fse"
    per_echo = 3 if name == "grase" else 1
    etl = contrasts // (per_echo * max(1, len(ti) * name.startswith("ipfse")))
    te = te[per_echo // 2 :: per_echo][:etl]
    settings = {"sequence": name, "etl": max(etl, 1)}
    if ti and name.startswith("ipfse"):
        settings["ti_ms"] = ti
    if tr:
        settings["tr_ms"] = tr if len(tr) == len(ti) > 1 else tr[0]
    doubts, steps = [], np.diff(te)
    if len(steps) and np.ptp(steps) > 0.02 * steps.max():
        doubts.append(
            f"The header's echo times, {te} ms, are not evenly spaced, so no built-in sequence fits them. "
            "Write a model of your own."
        )
    # A train's single TE is its effective one, and says nothing about the spacing.
    elif spacing or len(steps) or len(te) == etl:
        settings["esp_ms"] = spacing[0] if spacing else float(steps[0]) if len(steps) else te[0]
    refocusing = flips[1:] if flips[:1] == [90] and len(flips) != etl else flips
    if len(refocusing) == etl > 1 or (len(refocusing) == 1 and refocusing[0] > 90):
        settings["flip_deg"] = refocusing
    elif refocusing and flips != [90]:
        doubts.append(
            f"The header's flip angles, {flips}, are not those of a spin-echo train, and are not used. Check "
            "that the sequence is the right one, and give the refocusing angle (--flip-deg)."
        )
    return settings, doubts
