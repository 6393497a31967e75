"""Tissue maps, coils, masks and image series, from each format's usual axis order into the library's."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError, require_choice, shape_text
from ..tissue import Tissue
from .arrays import Source, open_array
from .atomic import writing
from .cfl import CONTRAST_DIMENSION, write_cfl
from .geometry import Geometry, without_ones
from .nifti import write_nifti
from .stored import Stored

_FREE_ORDER = ("numpy", "matlab")


def read_maps(
    sources: dict[str, Source], fe_axis: int | None = None, grid: Geometry | None = None
) -> tuple[dict[str, np.ndarray], Geometry]:
    """Maps that share a grid, and that grid. It is `grid`, if that is known already."""
    files = {name: open_array(source) for name, source in sources.items()}
    placed = [
        stored
        for stored in files.values()
        if stored.affine is not None and not np.allclose(stored.affine, np.eye(4))
    ]
    first = next(iter([*placed, *files.values()]))
    geometry = grid or Geometry.of(first.path, first.shape, first.affine, fe_axis)
    for stored in files.values():
        if without_ones(stored.shape) != without_ones(geometry.shape):
            raise InputError(
                f"{stored.path} is {shape_text(stored.shape)}, but {'the data' if grid else first.path} is "
                f"{shape_text(geometry.shape)}. Give all maps on one grid, with the same axis order."
            )
        _require_same_place(stored, geometry)
    return {name: geometry.from_file(stored.read()) for name, stored in files.items()}, geometry


def _require_same_place(stored: Stored, geometry: Geometry) -> None:
    # An identity affine is what tools write when they know no geometry.
    known = [a for a in (stored.affine, geometry.affine) if a is not None and not np.allclose(a, np.eye(4))]
    if len(known) < 2:
        return
    # Axes of length 1 move no voxel, and may stand anywhere.
    long = len(without_ones(geometry.shape))
    first, second = (
        affine[:3, [*np.flatnonzero(np.array(shape[:3]) > 1)[:long], 3]]
        for affine, shape in zip(known, (stored.shape, geometry.shape), strict=True)
    )
    if first.shape != second.shape or not np.allclose(first, second, atol=1e-2):
        raise InputError(
            f"{stored.path} has another orientation or position than the other maps. Resample them to one "
            "grid."
        )


def read_tissue(
    m0: Source, roi: Source | None = None, *, fe_axis: int | None = None, **maps: Source
) -> tuple[Tissue, Geometry]:
    """A `Tissue` from files, such as `read_tissue("m0.nii", T1="t1.nii", T2="maps.mat:t2")`, and their grid.

    Args:
        fe_axis: The files' readout axis. By default the first of a volume; a single slice is (N1, N2).
    """
    arrays, geometry = read_maps({"m0": m0} | ({} if roi is None else {"roi": roi}) | maps, fe_axis)
    return Tissue(**arrays), geometry


def read_coils(source: Source, geometry: Geometry, coil_axis: str | None = None) -> np.ndarray:
    """([FE,] C, N1, N2), for maps on `geometry`.

    Channels are last in NIfTI and cfl. In NumPy and MATLAB files the shape tells whether they are "first",
    "second" (after FE) or "last"; if it cannot, `coil_axis` must.
    """
    stored = open_array(source)
    _require_same_place(stored, geometry)
    places = (
        {"first": 0, "second": 1, "last": -1}
        if geometry.shape[geometry.fe_axis] > 1
        else {"first": 0, "last": -1}
    )
    channels = _stack(stored, geometry.shape, None, "channels", places, coil_axis, "--coil-axis")
    return np.stack([geometry.from_file(channel) for channel in channels], -3)


def read_mask(
    source: Source, plane: tuple[int, int], contrasts: int, contrast_axis: str | None = None
) -> np.ndarray:
    """(Q, N1, N2). Contrasts are "first" or "last", found as in `read_coils`; one plane serves for all."""
    stored = open_array(source)
    planes = _stack(
        stored, plane, contrasts, "contrasts", {"first": 0, "last": -1}, contrast_axis, "--contrast-axis"
    )
    planes = planes.real if np.iscomplexobj(planes) and not planes.imag.any() else planes
    # Image editors save a binary mask as 0 and 255.
    is_binary = any(np.isin(planes, (0, on)).all() for on in (1, 255))
    return np.broadcast_to(planes != 0 if is_binary else planes, (contrasts, *plane)).copy()


def read_images(
    sources: Sequence[Source], contrasts: int, contrast_axis: str | None = None
) -> tuple[np.ndarray, Geometry]:
    """A series (Q, …) from one file, or from one file per contrast, and its grid."""
    if len(sources) > 1:
        images, geometry = read_maps({str(index): source for index, source in enumerate(sources)})
        return np.stack(list(images.values())), geometry
    stored = open_array(sources[0])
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
    geometry = Geometry.of(stored.path, space, stored.affine)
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
    path: str | Path, array: np.ndarray, geometry: Geometry | np.ndarray, *, overwrite: bool = False
) -> None:
    """Save a map ([FE,] n1, n2) as NIfTI.

    Args:
        geometry: That of `read_tissue`, whose field of view the map covers; or the map's own 4×4 affine,
            such as a reconstructed volume's.
    """
    if not isinstance(geometry, Geometry):
        if np.shape(geometry) != (4, 4):
            raise InputError("Give the geometry that read_tissue returns, or a 4×4 affine.")
        write_nifti(Path(path), np.asarray(array), np.asarray(geometry, float), overwrite)
        return
    write_nifti(Path(path), *geometry.to_file(np.asarray(array)), overwrite)


def write_coils(path: Path, coils: np.ndarray, geometry: Geometry, overwrite: bool) -> None:
    channels = [geometry.to_file(channel)[0].reshape(geometry.shape) for channel in np.moveaxis(coils, -3, 0)]
    write_nifti(path, np.stack(channels, -1), geometry.affine, overwrite)


def write_mask(path: str | Path, mask: np.ndarray, *, overwrite: bool = False) -> None:
    """Save a mask as .npy (Q, N1, N2), as .mat ("mask", N1×N2×Q), or as .cfl (1, N1, N2, 1, 1, Q)."""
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
