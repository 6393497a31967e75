"""Tissue maps, coils, masks and image series, from each format's usual axis order into the library's."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike

from ..checks import require_choice, shape_text
from ..errors import InputError, ResultWarning
from ..files.atomic import writing
from ..files.stored import Stored
from ..report import percent
from ..workflows.scan.tissue import Tissue
from .arrays import Source, open_array
from .cfl import CONTRAST_DIMENSION, MAPS_DIMENSION, write_cfl
from .geometry import Geometry, without_ones
from .nifti import write_nifti

_FREE_ORDER = ("numpy", "matlab")
# A second set of ESPIRiT maps has a few stray voxels in any scan.
_FOLDED_SHARE = 0.1


def read_maps(
    sources: Mapping[str, Source], fe_axis: int | None = None, grid: Geometry | None = None
) -> tuple[dict[str, np.ndarray], Geometry]:
    """Maps that share a grid, and that grid. It is `grid`, if that is known already."""
    files = {name: open_array(source) for name, source in sources.items()}
    geometry = shared_geometry(list(files.values()), fe_axis, grid)
    return {name: geometry.from_file(stored.read()) for name, stored in files.items()}, geometry


def shared_geometry(
    files: Sequence[Stored], fe_axis: int | None = None, grid: Geometry | None = None
) -> Geometry:
    """The grid of these files, which is `grid` if that is known already. Files that leave it are refused."""
    first = next((stored for stored in files if stored.placed), files[0])
    geometry = grid or Geometry.of(first.path, first.shape, first.affine, fe_axis, first.placed)
    for stored in files:
        if without_ones(stored.shape) != without_ones(geometry.shape):
            raise InputError(
                f"{stored.path} is {shape_text(stored.shape)}, but {'the data' if grid else first.path} is "
                f"{shape_text(geometry.shape)}. Give all maps on one grid, with the same axis order."
            )
        _require_same_place(stored, geometry)
    return geometry


def _require_same_place(stored: Stored, geometry: Geometry) -> None:
    if stored.affine is None or not (stored.placed and geometry.placed):
        return
    # Axes of length 1 move no voxel, and may stand anywhere.
    long = len(without_ones(geometry.shape))
    first, second = (
        affine[:3, [*np.flatnonzero(np.array(shape[:3]) > 1)[:long], 3]]
        for affine, shape in zip(
            (stored.affine, geometry.affine), (stored.shape, geometry.shape), strict=True
        )
    )
    if first.shape != second.shape or not np.allclose(first, second, atol=1e-2):
        raise InputError(
            f"{stored.path} has another orientation or position than the other maps. Resample them to one "
            "grid. If its header is only a placeholder, save it with affine=None, or with sform and qform "
            "codes of 0."
        )


def stack_axis(source: Source) -> int | None:
    """A volume's slices, along which spokes or spirals are stacked. None where `read_tissue` finds them."""
    stored = open_array(source)
    return 2 if len(without_ones(stored.shape)) == 3 and stored.format != "numpy" else None


def read_tissue(
    m0: Source, roi: Source | None = None, *, fe_axis: int | None = None, **maps: Source
) -> tuple[Tissue, Geometry]:
    """Read tissue maps, as in `read_tissue("m0.nii", T1="t1.nii", T2="maps.mat:t2")`.

    Args:
        m0: The file of the proton density.
        roi: That of the ROI. By default the ROI is where M0 is high.
        fe_axis: The files' readout axis. By default the first of a volume; a single slice is (N1, N2).
            For a stack of stars or spirals it is the stack's axis, so 2 for files with their slices last.
        **maps: A file for each parameter, in its unit.

    Returns:
        The `Tissue`, with axes ([FE,] N1, N2); and the files' grid, for `read_coils` and `write_map`.

    Raises:
        InputError: If the files are not on one grid.
    """
    arrays, geometry = read_maps({"m0": m0} | ({} if roi is None else {"roi": roi}) | maps, fe_axis)
    return Tissue(**arrays), geometry


def read_coils(source: Source, geometry: Geometry, coil_axis: str | None = None) -> np.ndarray:
    """Read coil sensitivities. Of the sets of maps that `bart ecalib` writes, the first is taken.

    Args:
        source: The file. Channels are last in NIfTI and cfl. In NumPy and MATLAB files the shape tells where
            they are.
        geometry: The grid that `read_tissue` returned.
        coil_axis: "first", "second" (after FE) or "last", if the shape leaves that open.

    Returns:
        ([FE,] C, N1, N2).
    """
    stored = _first_set_of_maps(open_array(source))
    _require_same_place(stored, geometry)
    places = (
        {"first": 0, "second": 1, "last": -1}
        if geometry.shape[geometry.fe_axis] > 1
        else {"first": 0, "last": -1}
    )
    channels = _stack(stored, geometry.shape, None, "channels", places, coil_axis, "--coil-axis")
    return np.stack([geometry.from_file(channel) for channel in channels], -3)


def _first_set_of_maps(stored: Stored) -> Stored:
    """`bart ecalib` writes two sets by default. The second matters only where the object folds over."""
    if stored.format != "cfl" or len(stored.shape) != MAPS_DIMENSION + 1:
        return stored
    sets = stored.read()
    covered = np.any(sets != 0, MAPS_DIMENSION - 1)
    if (share := covered[..., 1:].any(-1).sum() / max(covered[..., 0].sum(), 1)) > _FOLDED_SHARE:
        warnings.warn(
            f"{stored.path} holds {sets.shape[-1]} sets of coil maps, and only the first is used. The others "
            f"cover {percent(share)} of its voxels, as they do where the object is larger than the field of "
            "view.",
            ResultWarning,
            stacklevel=3,
        )
    return dataclasses.replace(stored, shape=stored.shape[:-1], fetch=lambda index: sets[..., 0][index])


def read_mask(
    source: Source, plane: tuple[int, int], contrasts: int, contrast_axis: str | None = None
) -> np.ndarray:
    """Read a sampling mask.

    Args:
        source: The file. One that holds a single plane serves for all contrasts.
        plane: The matrix (N1, N2).
        contrasts: Q.
        contrast_axis: "first" or "last", if the shape leaves that open.

    Returns:
        (Q, N1, N2): booleans if the file holds only 0 and 1, or 0 and 255; and otherwise its weights.
    """
    stored = open_array(source)
    planes = _stack(
        stored, plane, contrasts, "contrasts", {"first": 0, "last": -1}, contrast_axis, "--contrast-axis"
    )
    planes = planes.real if np.iscomplexobj(planes) and not planes.imag.any() else planes
    # Image editors save a binary mask as 0 and 255.
    is_binary = any(np.isin(planes, (0, on)).all() for on in (1, 255))
    return np.broadcast_to(planes != 0 if is_binary else planes, (contrasts, *plane)).copy()


def read_stack(
    source: Source, contrasts: int, contrast_axis: str | None = None
) -> tuple[np.ndarray, Geometry]:
    """A series (Q, …) from one file that holds all contrasts, and its grid."""
    stored = open_array(source)
    shape = stored.shape
    while len(shape) > 1 and shape[-1] == 1:
        shape = shape[:-1]
    ends = {"last": shape[:-1]} | ({"first": shape[1:]} if stored.format in _FREE_ORDER else {})
    fitting = {end: space for end, space in ends.items() if shape[0 if end == "first" else -1] == contrasts}
    if not fitting:
        raise InputError(
            f"{stored.path} is {shape_text(stored.shape)}, but the sequence has {contrasts} contrasts. "
            "Check the protocol; for one image per TI add --echoes 0."
        )
    space = fitting[_only(stored, list(fitting), contrast_axis, "contrasts", "--contrast-axis")]
    geometry = Geometry.of(stored.path, space, stored.affine, placed=stored.placed)
    first = space is fitting.get("first")
    series = stored.read().reshape(shape)
    return np.stack(
        [geometry.from_file(image) for image in (series if first else np.moveaxis(series, -1, 0))]
    ), geometry


def _stack(
    stored: Stored,
    space: tuple[int, ...],
    count: int | None,
    what: str,
    places: dict[str, int],
    chosen: str | None,
    option: str,
) -> np.ndarray:
    """(count, *space), from a file that has one axis more than `space`, not counting axes of length 1."""
    shape, wanted = without_ones(stored.shape), without_ones(space)
    if shape == wanted:
        return stored.read().reshape(1, *space)
    allowed = places if stored.format in _FREE_ORDER or chosen else {"last": -1}
    fitting = [
        name
        for name, axis in allowed.items()
        if len(shape) == len(wanted) + 1
        and tuple(np.delete(shape, axis)) == wanted
        and count in (None, shape[axis])
    ]
    if not fitting:
        raise InputError(
            f"{stored.path} is {shape_text(shape)}, but must be {shape_text(space)} like the scan, with one "
            f"more axis for the {'' if count is None else f'{count} '}{what} ({' or '.join(allowed)}). Make "
            "it for this matrix."
        )
    axis = places[_only(stored, fitting, chosen, what, option)]
    return np.moveaxis(stored.read().reshape(shape), axis, 0).reshape(-1, *space)


def _only(stored: Stored, fitting: list[str], chosen: str | None, what: str, option: str) -> str:
    if chosen is not None:
        require_choice(f"axis for the {what} of {stored.path}", chosen, fitting)
    elif len(fitting) > 1:
        raise InputError(
            f"The axis order of {stored.path} ({shape_text(stored.shape)}) is ambiguous: the {what} could be "
            f"{' or '.join(fitting)}. Say which with {option}."
        )
    return chosen or fitting[0]


def write_map(
    path: str | Path, array: ArrayLike, geometry: Geometry | np.ndarray, *, overwrite: bool = False
) -> None:
    """Save a map as NIfTI, with three axes.

    Args:
        path: The file to write.
        array: ([FE,] n1, n2), at full size or on a smaller grid.
        geometry: That of `read_tissue`, whose field of view the map covers; or the map's own 4×4 affine, such
            as a reconstructed volume's.
        overwrite: Replace a file that is there.

    Raises:
        InputError: If a file is in the way.
    """
    if not isinstance(geometry, Geometry):
        if np.shape(geometry) != (4, 4):
            raise InputError("Give the geometry that read_tissue returns, or a 4×4 affine.")
        write_nifti(
            Path(path),
            np.asarray(array),
            np.asarray(geometry, float),
            not np.allclose(geometry, np.eye(4)),
            overwrite,
        )
        return
    write_nifti(Path(path), *geometry.to_file(np.asarray(array)), geometry.placed, overwrite)


def write_coils(path: Path, coils: np.ndarray, geometry: Geometry, overwrite: bool) -> None:
    channels = [geometry.to_file(channel)[0].reshape(geometry.shape) for channel in np.moveaxis(coils, -3, 0)]
    write_nifti(path, np.stack(channels, -1), geometry.affine, geometry.placed, overwrite)


def write_mask(path: str | Path, mask: ArrayLike, *, overwrite: bool = False) -> None:
    """Save a mask in the axis order of its format's users.

    Args:
        path: Ending in .npy for (Q, N1, N2); in .mat for the variable "mask", N1×N2×Q; or in .cfl for BART's
            (1, N1, N2, 1, 1, Q).
        mask: (Q, N1, N2).
        overwrite: Replace a file that is there.

    Raises:
        InputError: If a file is in the way.
    """
    path, mask = Path(path), np.asarray(mask)
    require_choice("mask format", path.suffix, [".npy", ".mat", ".cfl"])
    last = np.moveaxis(mask, 0, -1)
    if path.suffix == ".cfl":
        write_cfl(path, np.expand_dims(last, (0, *range(3, CONTRAST_DIMENSION))), overwrite)
        return
    with writing(path, overwrite) as partial:
        if path.suffix == ".npy":
            np.save(partial, mask)
        else:
            import scipy.io

            scipy.io.savemat(partial, {"mask": last}, do_compression=True)
