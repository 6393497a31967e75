"""The maps of a reconstructed scan as the subject of the next, with its coils and its noise."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike, Complex

from ..errors import InputError, ResultWarning
from ..files.atomic import writing
from ..models.registry import model_from
from ..models.timing import cartesian_readout_ms
from ..workflows.scan.reference import Reference
from ..workflows.scan.resampling import Regridding
from ..workflows.scan.tissue import Tissue, proton_density_factor
from .arrays import read_array
from .geometry import Geometry
from .maps import read_maps
from .results import RESULT_FILE, load_result

COILS_FILE = "coarse_coils.npy"


@dataclasses.dataclass(frozen=True, eq=False)
class Pilot:
    """What `read_pilot` finds. `plan` takes its parts as they are, and `Scan` takes `full_coils()`.

    Attributes:
        tissue: With the proton density as its M0, and the voxels with tissue as its ROI. The axes are (FE,
            N1, N2); or, of a 2D scan, (slices, readout, phase).
        coils: Whitened, with those axes and the channels second, on a coarser grid.
        reference: The pilot's σ, with all that it depends on.
        voxel_mm: Along the tissue's axes.
        slices: Those of a 2D scan, or None.
        geometry: The grid of the files.
    """

    tissue: Tissue
    coils: Complex[np.ndarray, "*FE C n1 n2"]
    reference: Reference
    voxel_mm: tuple[float, ...]
    slices: int | None
    geometry: Geometry

    def full_coils(self) -> Complex[np.ndarray, "*FE C N1 N2"]:
        """Interpolate the coils.

        Returns:
            Those on the tissue's grid, ([FE,] C, N1, N2).
        """
        grid = (1, *self.tissue.shape)[-3:], self.voxel_mm
        coils = Regridding(*grid, *grid).coils(self.coils)
        return coils if len(self.tissue.shape) == 3 else coils[0]


def write_coarse_coils(folder: Path, coils: np.ndarray, overwrite: bool) -> None:
    with writing(folder / COILS_FILE, overwrite) as partial:
        np.save(partial, coils)


def is_of_slices(folder: Path) -> bool:
    """Whether the pilot is a 2D scan."""
    return bool((load_result(folder).get("acquisition") or {}).get("is_2d"))


def read_pilot(folder: str | Path, *, fe_axis: int | None = None, **maps: ArrayLike) -> Pilot:
    """Read what `teusqa reconstruct` wrote, in order to plan from it.

    Args:
        folder: Its `--out`.
        fe_axis: Which of the maps' axes comes first in the tissue. By default the readout of a 3D scan, and
            the slices of a 2D scan. Give 2 to plan slices, or a stack of stars, from a 3D scan.
        **maps: A value, or a map with the tissue's axes, for any parameter that the pilot did not measure;
            and `roi`, for your own regions.

    Returns:
        The subject, its coils and its noise.

    Warns:
        ResultWarning: If a relaxation time or the bandwidth had to be assumed.
    """
    folder, result = Path(folder), load_result(folder)
    if result["settings"].get("command") != "reconstruct":
        raise InputError(f"{folder / RESULT_FILE} is not from teusqa reconstruct. Give the folder of that.")
    if not (acquisition := result.get("acquisition")) or not (folder / COILS_FILE).exists():
        raise InputError(f"{folder} holds no coils. Reconstruct the scan again, into a new folder.")
    model, is_2d = model_from(result["settings"]["protocol"]), acquisition["is_2d"]
    names = ["M0", "support", "held", *(one.name for one in model.parameters if one.name in result["maps"])]
    axis = (2 if is_2d else 0) if fe_axis is None else fe_axis
    found, geometry = read_maps({name: folder / f"{name}.nii.gz" for name in names}, axis)
    m0, support, held = (found.pop(name) for name in names[:3])
    tissue = Tissue(np.nan_to_num(m0) * (held == 0), **{"roi": support != 0} | found | maps)
    factor, notes = proton_density_factor(model, tissue)
    tissue = tissue.replace(m0=tissue.m0 / np.where(factor > 0, factor, np.inf))
    tissue.spare_maps = frozenset(tissue.maps)
    if not (readout_ms := acquisition["readout_ms"]):
        readout_ms = cartesian_readout_ms(model)
        notes.append(
            f"The pilot's raw data state no bandwidth, so {1000 / readout_ms:.0f} Hz/voxel is assumed."
        )
    for text in notes:
        warnings.warn(text, ResultWarning, stacklevel=2)
    sides, shape = acquisition["voxel_mm"], geometry.shape
    coils = np.moveaxis(np.moveaxis(read_array(folder / COILS_FILE), 1, -1), (axis, -1), (0, 1))
    return Pilot(
        tissue=tissue,
        coils=coils if len(tissue.shape) == 3 else coils[0],
        reference=Reference(
            model, sides, shape[:2] if is_2d else shape, 1000 / readout_ms, sigma=result["sigma"]
        ),
        voxel_mm=(sides[axis], *np.delete(sides, axis).tolist()),
        slices=shape[2] if is_2d and axis == 2 else None,
        geometry=geometry,
    )
