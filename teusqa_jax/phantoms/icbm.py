"""A head from the ICBM 2009 average brain (Fonov et al., NeuroImage 2011), as nilearn ships it."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..files.extras import optional_module
from ..models.readout import GAMMA
from ..sampling.patterns.sizes import VoxelSize
from ..workflows.scan.tissue import Origin, Tissue
from .grid import HEAD_FOV_MM, centres_mm, require_phantom_size, smooth_phase

# The kinds of tissue are white matter, cortex, deep grey matter, CSF and scalp.
_PROTON_DENSITY = np.array([0.7, 0.82, 0.8, 1.0, 0.9], np.float32)
# By field in T, their T1, T2 and T2* in ms. docs/subjects.md says which are published and which assumed.
_TIMES_MS = {
    0.55: ((493, 717, 717, 4300, 187), (89, 112, 112, 2000, 93), (82, 110, 110, 500, 80)),
    1.5: ((646, 1197, 1084, 4300, 343), (80, 87, 87, 2000, 58), (66.2, 84, 84, 500, 50)),
    3.0: ((838, 1607, 1332, 4300, 382), (71, 76, 76, 2000, 68), (53.2, 66, 66, 500, 50)),
    7.0: ((1126, 1939, 1644, 4300, 382), (47, 47, 47, 1000, 68), (26.8, 33.2, 33.2, 500, 25)),
}
_TEMPLATE_SOURCE = "The brain: Fonov et al., NeuroImage 2011, as nilearn ships it."
_LOW_FIELD_SOURCES = (
    "Its T1 and T2: Campbell-Washburn et al., Radiology 2019, doi:10.1148/radiol.2019190452.",
)
_SOURCES = (
    "Its T1: Wright et al., MAGMA 2008, PMID 18259791.",
    "Its T2: Cox and Gowland, Magnetic Resonance in Medicine 2010, PMID 20593370.",
    "Its T2*: Peters et al., Magnetic Resonance Imaging 2007.",
)
# How much stronger B1 is at the centre than on average.
_CENTRAL_B1 = {0.55: 1.02, 1.5: 1.06, 3.0: 1.2, 7.0: 1.45}
# All positions are in mm, as (superior, anterior, right). This is the head's centre in MNI coordinates.
_CENTRE = np.array([6.0, -17.0, 0.0])
_BRAIN_SEMI_AXES = (72, 90, 70)
# The MNI centres and the semi-axes of ellipsoids around the thalamus, the putamen and the caudate's head.
_NUCLEI = (((8, -18, 11), (10, 16, 11)), ((1, 2, 25), (11, 17, 7)), ((9, 12, 13), (11, 12, 7)))
# Air near the brain: the MNI centre, the width, and ΔB0 in ppm; at the sinuses and the ears.
_AIR = (((-22, 35, 0), 18, 0.9), ((-32, -20, 52), 14, 0.5))
# From the brain's surface.
_SKULL_STARTS, _SCALP_STARTS, _SCALP_ENDS = 2, 7, 12
_PADDING = 16
# A voxel belongs to a region if so much of it is that tissue. The template's nuclei are part white matter.
_LEAST_SHARES = (0.75, 0.75, 0.5)


class _Template(NamedTuple):
    """Each kind's share of a voxel of 1 mm, and the MNI position of the first voxel."""

    shares: Float[np.ndarray, "5 S A R"]
    corner: Float[np.ndarray, " 3"]


def brain(shape: tuple[int, ...] = (224, 176), voxel_mm: VoxelSize = None, *, field_t: float = 3.0) -> Tissue:
    """The ICBM 2009 average brain in a scalp, with smooth B1 and ΔB0. It needs the extra `brain`.

    A voxel that holds several tissues has their summed proton density, and their mean relaxation rates.

    Args:
        shape: (N1, N2) for the axial plane through the deep grey matter, or (FE, N1, N2). FE runs from foot
            to head, N1 from front to back, and N2 from side to side.
        voxel_mm: One size, or those along the axes. By default the field of view is 256×224×176 mm.
        field_t: 0.55, 1.5, 3 or 7, for the relaxation times, B1 and ΔB0.

    Returns:
        The maps, with the ROI labels 1 for white matter, 2 for the cortex and 3 for deep grey matter. M0 is
        the proton density. A sequence sees the map "B1" only if that is known, estimated or a mismatch.
    """
    require_phantom_size(shape)
    if field_t not in _TIMES_MS:
        raise InputError(
            f"The brain has tissue values for {', '.join(f'{one:g}' for one in _TIMES_MS)} T, and not for "
            f"{field_t!r}. Take the nearest, or give your own maps."
        )
    (up, back, across), sides = centres_mm(shape, voxel_mm)
    axes, (shares, corner) = (up, -back, across), _template()
    for axis, (centres, side) in enumerate(zip(axes, sides, strict=True)):
        weights = _overlaps(centres + _CENTRE[axis] - corner[axis], side, shares.shape[axis + 1])
        shares = np.moveaxis(np.tensordot(weights, shares, (1, axis + 1)), 0, axis + 1)
    protons = shares * _PROTON_DENSITY[:, None, None, None]
    m0 = protons.sum(0)
    is_air = m0 < 1e-4
    maps = {
        name: np.where(
            is_air, in_air, m0 / (np.tensordot(1 / np.array(times, np.float32), protons, 1) + is_air)
        )
        for name, times, in_air in zip(
            ("T1", "T2", "T2star"), _TIMES_MS[field_t], (1000, 70, 50), strict=True
        )
    }
    roi = np.zeros(m0.shape, np.int8)
    for label, least in enumerate(_LEAST_SHARES, 1):
        roi[shares[label - 1] > least] = label
    position = np.meshgrid(*axes, indexing="ij", sparse=True)
    phase = smooth_phase(*(2 * along / fov for along, fov in zip(position, HEAD_FOV_MM, strict=True)))
    maps |= {"m0": m0 * ~is_air * phase, "roi": roi} | _fields(position, field_t)
    tissue = Tissue(**{name: values.reshape(shape) for name, values in maps.items()})
    tissue.spare_maps = frozenset(tissue.maps)
    tissue.region_names = {1: "white matter", 2: "cortex", 3: "deep grey matter"}
    tissue._field_t = field_t
    tissue._origin = Origin(
        f"The subject is the ICBM 2009 average brain in a made-up scalp, with published relaxation times for "
        f"{field_t:g} T. It is smoother than any one brain. Its B1 and ΔB0 are typical shapes, and not "
        "measured.",
        (_TEMPLATE_SOURCE, *(_LOW_FIELD_SOURCES if field_t < 1 else _SOURCES)),
    )
    return tissue


def _overlaps(centres: Float[np.ndarray, " n"], side: float, count: int) -> Float[np.ndarray, "n count"]:
    """How much of each voxel each of the template's takes. Smaller voxels are interpolated."""
    side, distance = max(side, 1), np.abs(centres[:, None] - np.arange(count))
    return (np.clip((side + 1) / 2 - distance, 0, 1) / side).astype(np.float32)


def _fields(position: tuple[np.ndarray, ...], field_t: float) -> dict[str, np.ndarray]:
    """B1 and ΔB0, in shapes that are typical and not measured."""
    squared_radius = sum((along / semi) ** 2 for along, semi in zip(position, _BRAIN_SEMI_AXES, strict=True))
    mni = [along + centre for along, centre in zip(position, _CENTRE, strict=True)]
    ppm = sum(peak * np.exp(-_squared_radius(mni, centre, (width,) * 3) / 2) for centre, width, peak in _AIR)
    # Over an ellipsoid, the squared radius has a mean of 0.6.
    return {
        "B1": _CENTRAL_B1[field_t] ** (1 - np.minimum(squared_radius, 2) / 0.6),
        "B0": (ppm + 0.1 * (np.minimum(squared_radius, 2) - 1)) * GAMMA / 1e6 * field_t,
    }


def _squared_radius(mni: list[np.ndarray], centre: tuple[int, ...], semi_axes: tuple[int, ...]) -> np.ndarray:
    """From the nearer of two ellipsoids, one on each side of the head."""
    folded = (*mni[:2], np.abs(mni[2]))
    return np.asarray(sum(((x - c) / s) ** 2 for x, c, s in zip(folded, centre, semi_axes, strict=True)))


@functools.cache
def _template() -> _Template:
    from scipy import ndimage

    datasets = optional_module("nilearn.datasets", "brain", "The brain phantom")
    images = datasets.load_mni152_wm_template(resolution=1), datasets.load_mni152_gm_template(resolution=1)
    white, grey = (np.pad(image.get_fdata(dtype=np.float32).T, _PADDING) for image in images)
    corner = images[0].affine[2::-1, 3] - _PADDING
    mni = list(np.meshgrid(*map(np.add, map(np.arange, grey.shape), corner), indexing="ij", sparse=True))
    is_deep = np.any([_squared_radius(mni, *nucleus) < 1 for nucleus in _NUCLEI], 0)
    # The template has no scalp, so layers are laid around the brain. Their distance needs no fine grid.
    envelope = ndimage.binary_fill_holes(ndimage.gaussian_filter((white + grey)[::2, ::2, ::2], 1.5) > 0.25)
    distance = ndimage.gaussian_filter(ndimage.distance_transform_edt(~envelope, 2).astype(np.float32), 1)
    for axis, size in enumerate(grey.shape):
        weights = _overlaps(
            np.minimum(np.arange(size) / 2, distance.shape[axis] - 1), 1, distance.shape[axis]
        )
        distance = np.moveaxis(np.tensordot(weights, distance, (1, axis)), 0, axis)

    def within(limit: int) -> np.ndarray:
        return np.clip(limit + 0.5 - distance, 0, 1)

    fluid = np.maximum(within(_SKULL_STARTS) - white - grey, 0)
    scalp = within(_SCALP_ENDS) - within(_SCALP_STARTS)
    return _Template(np.stack([white, grey * ~is_deep, grey * is_deep, fluid, scalp]), corner)
