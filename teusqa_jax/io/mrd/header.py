"""The geometry in an ISMRMRD XML header. Nothing about the patient, the study or the site is read."""

from collections.abc import Sequence

import numpy as np
from ismrmrd import xsd
from jaxtyping import Float

# The user parameter in which our own simulated files keep their whole protocol, as JSON.
PROTOCOL_PARAMETER = "teusqa_protocol"
# That in which the signature of a Pulseq file is passed on, where a scanner has recorded it.
# In a simulated file, that each line of a block has its own pulse's signal.
BLOCKS_PARAMETER = "teusqa_blocks"
SIGNATURE_PARAMETER = "pulseq_signature"
# That in which our own files state the unit of their trajectory.
UNIT_PARAMETER = "teusqa_trajectory_unit"
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def text_parameter(header: xsd.ismrmrdHeader, name: str) -> str | None:
    """A user parameter, if the file has it."""
    parameters = header.userParameters.userParameterString if header.userParameters else ()
    return next((parameter.value for parameter in parameters if parameter.name == name), None)


def text_parameters(values: dict[str, str]) -> xsd.userParametersType:
    """The user parameters of a new header."""
    return xsd.userParametersType(
        userParameterString=[
            xsd.userParameterStringType(name=name, value=text) for name, text in values.items()
        ]
    )


def own_protocol(header: xsd.ismrmrdHeader) -> str | None:
    """The JSON text of `PROTOCOL_PARAMETER`, if the file has it."""
    return text_parameter(header, PROTOCOL_PARAMETER)


def cartesian_encoding(
    matrix: Sequence[int], fov_mm: Sequence[float], kept_mm: float, centres: Sequence[int] | None = None
) -> xsd.encodingType:
    """The encoding of a new header.

    Args:
        matrix: With the readout's oversampling, as `fov_mm` is.
        kept_mm: The field of view along the readout without it.
        centres: The counters at the centre of k-space, along both phase axes. By default N // 2.
    """

    def space(size: Sequence[int], lengths: Sequence[float]) -> xsd.encodingSpaceType:
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(**dict(zip("xyz", map(int, size), strict=True))),
            fieldOfView_mm=xsd.fieldOfViewMm(**dict(zip("xyz", map(float, lengths), strict=True))),
        )

    first, second = (
        xsd.limitType(minimum=0, maximum=int(size) - 1, center=int(centre))
        for size, centre in zip(matrix[1:], centres or [size // 2 for size in matrix[1:]], strict=True)
    )
    return xsd.encodingType(
        encodedSpace=space(matrix, fov_mm),
        reconSpace=space((round(matrix[0] * kept_mm / fov_mm[0]), *matrix[1:]), (kept_mm, *fov_mm[1:])),
        encodingLimits=xsd.encodingLimitsType(kspace_encoding_step_1=first, kspace_encoding_step_2=second),
        trajectory=xsd.trajectoryType.CARTESIAN,
    )


def trajectory_encoding(matrix: Sequence[int], fov_mm: Sequence[float], kind: str) -> xsd.encodingType:
    """The same for a plane or a stack that is "radial", "spiral" or "other"."""
    encoding = cartesian_encoding(matrix, fov_mm, fov_mm[0])
    encoding.trajectory, encoding.encodingLimits.kspace_encoding_step_1 = xsd.trajectoryType(kind), None
    return encoding


def image_space(encoding: xsd.encodingType) -> tuple[tuple[int, int, int], tuple[float, float, float]]:
    """The matrix and the field of view in mm of the images that the scan is meant for."""
    size, fov = encoding.reconSpace.matrixSize, encoding.reconSpace.fieldOfView_mm
    return (int(size.x), int(size.y), int(size.z)), (fov.x, fov.y, fov.z)


def encoded_matrix(encoding: xsd.encodingType) -> tuple[int, int, int]:
    """The k-space matrix, with the readout's oversampling."""
    size = encoding.encodedSpace.matrixSize
    return int(size.x), int(size.y), int(size.z)


def field_of_view_mm(encoding: xsd.encodingType) -> Float[np.ndarray, " 3"]:
    """The encoded field of view, with all oversampling."""
    size = encoding.encodedSpace.fieldOfView_mm
    return np.array([size.x, size.y, size.z])


def kept_readout(encoding: xsd.encodingType) -> int:
    """The voxels along the readout once its oversampling is gone. Phase oversampling stays in the maps."""
    samples = encoded_matrix(encoding)[0]
    encoded_mm, wanted_mm = field_of_view_mm(encoding)[0], encoding.reconSpace.fieldOfView_mm.x
    if 0 < wanted_mm <= encoded_mm:
        return round(samples * wanted_mm / encoded_mm)
    return min(samples, encoding.reconSpace.matrixSize.x)


def stated_centre(encoding: xsd.encodingType, axis: int) -> int:
    """The counter value that the header gives for the k-space centre along phase axis 1 or 2."""
    limit = getattr(encoding.encodingLimits, f"kspace_encoding_step_{axis}")
    size = encoded_matrix(encoding)[axis]
    return size // 2 if limit is None or size == 1 else limit.center


def affine(
    voxel_mm: Float[np.ndarray, " 3"],
    shape: tuple[int, int, int],
    head: np.ndarray,
    slice_positions: np.ndarray | None,
) -> Float[np.ndarray, "4 4"]:
    """From voxel indices to RAS coordinates in mm. Voxel N // 2 lies at the readout's position.

    Args:
        voxel_mm: A size that is not positive counts as 1.
        head: The header of any imaging line.
        slice_positions: Those of a 2D scan's slices, in order.
    """
    voxel_mm = np.where(np.isfinite(voxel_mm) & (voxel_mm > 0), voxel_mm, 1.0)
    directions = np.column_stack([head[name] for name in ("read_dir", "phase_dir", "slice_dir")]).astype(
        float
    )
    if not np.isfinite(directions).all() or abs(np.linalg.det(directions)) < 0.5:
        directions = np.eye(3)
    steps, centre, position = directions * voxel_mm, np.array(shape) // 2, head["position"]
    if slice_positions is not None:
        centre[2], position = 0, slice_positions[0]
        span = slice_positions[-1] - slice_positions[0]
        if np.linalg.norm(span) > 1e-3:
            steps[:, 2] = span / (len(slice_positions) - 1)
    to_lps = np.eye(4)
    to_lps[:3, :3], to_lps[:3, 3] = steps, np.nan_to_num(position - steps @ centre)
    return LPS_TO_RAS @ to_lps
