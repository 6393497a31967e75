"""K-space of an object that is finer than the matrix, as every real one is.

Simulated on its own grid, a phantom fits the model exactly. With the centre of a finer simulation's k-space,
edges ring and voxels hold mixtures of tissue.
"""

import dataclasses

import numpy as np
from jaxtyping import Array, Complex, Float

from ...checks import require_count, shape_text
from ...errors import InputError
from ...inference.problem import Problem
from ...models.linearisation import images_of
from ...models.pulses import optional_parameters
from ...runtime.programs import compiled
from ...sampling.encoding import Encoding, own_encoding_refusal
from ...sampling.fourier import to_kspace
from ...sampling.kinds import as_sampling
from ...sampling.lines import Lines, as_lines, line_positions
from ...sampling.patterns.regions import centre_slices
from ...sampling.trajectory import Trajectory
from ..arrays.simulation import sampled_lines
from ..compression.stand_in import each_tissue_once
from ..scan.scan import Scan
from ..scan.tissue import Tissue, clean_maps

# Of one slice's contrast images on the finer grid.
_MAX_VALUES = 2**28
_images_of = compiled(images_of)


def require_finer_size(scan: Scan, plane: tuple[int, ...]) -> None:
    if isinstance(scan.mask, Encoding):
        raise own_encoding_refusal("A finer grid")
    if max(scan.model.contrasts, scan.coils.shape[-3]) * plane[0] * plane[1] > _MAX_VALUES:
        raise InputError(
            f"The images of a {shape_text(plane)} slice are past the limit of {_MAX_VALUES} values. Choose a "
            "less fine grid."
        )


def finer_maps(scan: Scan, finer: int | Tissue) -> Float[np.ndarray, "*FE M1 M2 P"]:
    """theta on the finer grid. `monte_carlo` describes `finer`."""
    if not isinstance(finer, Tissue):
        require_count("finer", finer, 2)
        require_finer_size(scan, (finer * scan.plane[0], finer * scan.plane[1]))
        return scan.theta.repeat(finer, -3).repeat(finer, -2)
    plane = finer.shape[-2:]
    if finer.shape[:-2] != scan.tissue.shape[:-2] or np.any(np.less(plane, scan.plane)):
        raise InputError(
            f"The finer tissue is {shape_text(finer.shape)} and the scan's {shape_text(scan.tissue.shape)}. "
            "Give the same slices and field of view, with at least as many voxels along both phase axes."
        )
    require_finer_size(scan, plane)
    own = set(scan.tissue.maps) & set(scan.model.names)
    # What is known, and how the pulses act, need no finer map.
    coarse_maps = scan.roles.known | (own & set(optional_parameters(scan.model)) - set(finer.maps))
    needed = own - coarse_maps
    if missing := sorted(needed - set(finer.maps)):
        raise InputError(f"The finer tissue has no map of {' or '.join(missing)}. Give it the scan's maps.")
    rows, columns = (np.arange(fine) * coarse // fine for fine, coarse in zip(plane, scan.plane, strict=True))
    known = {name: scan.tissue.maps[name][..., rows[:, None], columns] for name in coarse_maps}
    return clean_maps(scan.model, finer.replace(**known), scan.prior.pooled())[0]


def lines_from_finer(
    scan: Scan, theta: Float[np.ndarray, "M1 M2 P"], coils: Complex[np.ndarray, "C N1 N2"]
) -> Lines:
    """The noise-free samples of one slice."""
    plane, sampling = (theta.shape[0], theta.shape[1]), as_sampling(scan.mask)
    fine_coils, weights = _interpolated(coils, plane), np.asarray(sampling.weights)
    at = line_positions(weights)
    if isinstance(scan.mask, Trajectory):
        fine = dataclasses.replace(sampling, shape=plane, filled=None)
        lines = np.asarray(
            sampled_lines(Problem(scan.model, fine, fine_coils, np.ones(()), theta=theta)).values
        )[at < weights[0].size]
        positions = scan.mask.positions[weights > 0]
    else:
        lines = _central_lines(_images_of(*each_tissue_once(scan.model, theta)), fine_coils, scan.mask)
        positions = np.argwhere(weights)[:, 1:] - np.array(scan.plane) // 2
    first, second = map(_origin_shift, plane, scan.plane, positions.T)
    return as_lines(at, weights[0].size, lines * (first * second)[:, None])


def _central_lines(
    images: Complex[Array, "Q M1 M2"], coils: Complex[np.ndarray, "C M1 M2"], mask: np.ndarray
) -> Complex[np.ndarray, "lines C"]:
    """One contrast at a time, as the k-space of all would be too large."""
    centre, lines = centre_slices(coils.shape[1:], mask.shape[1:]), []
    for image, own in zip(np.asarray(images), mask, strict=True):
        along_first = to_kspace(image[..., None] * np.moveaxis(coils, 0, -1))[centre[0]]
        lines.append(to_kspace(along_first.swapaxes(0, 1))[centre[1]].swapaxes(0, 1)[own > 0])
    return np.concatenate(lines)


def _origin_shift(fine: int, coarse: int, k: Float[np.ndarray, " n"]) -> Complex[np.ndarray, " n"]:
    """The linear phase that lines up the two grids' voxels, and the factor that keeps the image's scale."""
    # Each transform counts from the centre of its own voxel N // 2; here as a share of the field of view.
    shift = (coarse // 2 + 0.5) / coarse - (fine // 2 + 0.5) / fine
    return np.exp(2j * np.pi * k * shift) * np.sqrt(coarse / fine)


def _interpolated(
    coils: Complex[np.ndarray, "C N1 N2"], plane: tuple[int, int]
) -> Complex[np.ndarray, "C M1 M2"]:
    """Linearly, and without letting the zeros of cropped maps pull down the edge of the object."""
    from scipy.ndimage import zoom

    def enlarged(image: np.ndarray) -> np.ndarray:
        return zoom(image, np.divide(plane, image.shape), order=1, mode="nearest", grid_mode=True)

    inside = enlarged(np.any(coils != 0, 0).astype(float))
    return np.array([enlarged(coil) for coil in coils]) / np.where(inside > 0, inside, 1)
