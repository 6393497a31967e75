"""Tissue maps in physical units, and their way to theta."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Real

from ...checks import is_traced, namespace, require_choice, require_count, require_finite, shape_text
from ...errors import InputError
from ...inference.prior import Prior
from ...models.base import SignalModel
from ...models.layout import M0_IMAGINARY, M0_REAL, entries
from ...models.parameter import T1, T2, T2_STAR, Parameter

AnyArray = TypeVar("AnyArray", np.ndarray, Array)


def downsample(array: AnyArray, grid: tuple[int, ...], axes: tuple[int, ...] = (-2, -1)) -> AnyArray:
    """Pick the nearest voxels of a coarser grid: voxel i of n takes voxel floor((i + ½)·N/n).

    Args:
        array: A NumPy or JAX array.
        grid: The new size along each of `axes`.
        axes: The default suits maps, ROIs and coils. For theta give (-3, -2).

    Returns:
        An array of the same kind, with the sizes `grid` along `axes`.
    """
    if len(grid) != len(axes):
        raise InputError(f"The grid needs {len(axes)} sizes, but is {shape_text(grid)}.")
    for size, axis in zip(grid, axes, strict=True):
        require_count("A grid size", size)
        array = array.take((2 * np.arange(size) + 1) * array.shape[axis] // (2 * size), axis)
    return array


def has_signal(values: Inexact[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
    """The one rule for where an object is: above a tenth of the 99th percentile of non-zero magnitudes."""
    size = namespace(values).nan_to_num(abs(values))
    if is_traced(size):
        return size > jnp.nan_to_num(jnp.nanpercentile(jnp.where(size > 0, size, jnp.nan), 99)) / 10
    return size > (np.percentile(size[size > 0], 99) / 10 if size.any() else 0)


def as_labels(roi: np.ndarray) -> np.ndarray:
    """An ROI as whole numbers, with 0 for NaN."""
    if roi.dtype.kind != "f":
        return roi
    values = np.where(np.isnan(roi), 0, roi)
    require_finite("The ROI", values)
    # Saving labels with a scale factor moves them by less than this.
    if np.abs(values - values.round()).max() > 0.01:
        raise InputError("The ROI has fractional values. Threshold it, or give whole-number labels.")
    return values.round()


class Origin(NamedTuple):
    """What a report says of a phantom: a sentence, and the sources to cite."""

    description: str
    sources: tuple[str, ...] = ()


class Tissue:
    """What is scanned: maps of the shape ([FE,] N1, N2).

    Args:
        m0: The proton density, real or complex, at any scale.
        roi: Where CVs are averaged: booleans, or labels with 0 or NaN outside. By default, wherever |M0|
            exceeds a tenth of its 99th percentile.
        **maps: A map or one value for each parameter, by its name and in its unit: `T1=…, T2=…` in ms,
            `B0=…` in Hz.

    Attributes:
        m0: As an array.
        roi: As an array of booleans or labels.
        maps: The other maps by name, each of the full shape.
        region_names: By label, for tables and for choosing a region. You may set them.
    """

    def __init__(
        self,
        m0: Inexact[ArrayLike, "*FE N1 N2"],
        roi: Real[ArrayLike, "*FE N1 N2"] | None = None,
        **maps: ArrayLike,
    ) -> None:
        self.m0 = np.asarray(m0, complex if np.iscomplexobj(m0) else float)
        if self.m0.ndim not in (2, 3) or not self.m0.size:
            raise InputError(
                f"M0 must be shaped (N1, N2) or (FE, N1, N2), but is {shape_text(self.m0.shape)}. "
                "For a 2D scan's single phase axis use (N1, 1)."
            )
        require_finite("M0", self.m0)
        self.roi = as_labels(self._as_map("ROI", has_signal(self.m0) if roi is None else roi))
        self.maps = {name: self._as_map(name, values).astype(float) for name, values in maps.items()}
        # The maps that a phantom carries for any sequence's sake, so that nobody expects each to be used.
        self.spare_maps: frozenset[str] = frozenset()
        self.region_names: dict[int, str] = {}
        self._origin: Origin | None = None
        # The main field that the maps are for, which sets the frequencies of fat.
        self._field_t: float | None = None
        # How many planes along FE these stand for.
        self._depth = len(self.m0) if self.m0.ndim == 3 else 1

    def _as_map(self, name: str, values: ArrayLike) -> np.ndarray:
        array = np.asarray(values)
        if array.ndim and array.shape != self.m0.shape:
            raise InputError(
                f"The {name} map is {shape_text(array.shape)}, but M0 is {shape_text(self.m0.shape)}. "
                "Give all maps on one grid, with the same axis order."
            )
        if np.iscomplexobj(array):
            if np.any(array.imag[np.isfinite(array)]):
                raise InputError(
                    f"The {name} map is complex. Only M0 may be; check that no files are swapped."
                )
            array = array.real
        return np.broadcast_to(array, self.m0.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """([FE,] N1, N2)."""
        return self.m0.shape

    @property
    def extent(self) -> Bool[np.ndarray, "*FE N1 N2"]:
        """Where the object is: the voxels with signal, and those of the ROI."""
        return has_signal(self.m0) | (self.roi != 0)

    def replace(self, **changes: ArrayLike) -> "Tissue":
        """Add or replace maps.

        Args:
            **changes: `m0`, `roi`, or any parameter's map or value.

        Returns:
            The changed copy.
        """
        tissue = Tissue(**({"m0": self.m0, "roi": self.roi} | self.maps | changes))
        tissue._describe_like(self)
        tissue.spare_maps -= set(changes)
        tissue.region_names = {} if "roi" in changes else tissue.region_names
        tissue._depth = self._depth if tissue.shape == self.shape else tissue._depth
        return tissue

    def _describe_like(self, other: "Tissue") -> None:
        self.spare_maps, self.region_names = other.spare_maps, dict(other.region_names)
        self._origin, self._field_t = other._origin, other._field_t

    def __repr__(self) -> str:
        maps = ", ".join(["M0", *self.maps])
        return f"Tissue({shape_text(self.shape)}; {maps}; {np.count_nonzero(self.roi)} ROI voxels)"


def region_name(tissue: Tissue, label: int) -> str:
    return tissue.region_names.get(label, "the ROI" if tissue.roi.dtype == bool else f"region {label}")


def region_mask(tissue: Tissue, region: str | int | None) -> Bool[np.ndarray, "*FE N1 N2"]:
    """Of a region by its name or its label; or of the whole ROI."""
    labels = np.unique(tissue.roi[tissue.roi != 0]).astype(int).tolist()
    if not labels:
        raise InputError("The ROI is empty. Mark at least one voxel with a value other than 0.")
    if region is None:
        return tissue.roi != 0
    known = {tissue.region_names[label]: label for label in labels if label in tissue.region_names}
    known |= {str(label): label for label in labels}
    require_choice("region", str(region), known)
    return tissue.roi == known[str(region)]


def proton_density_factor(model: SignalModel, tissue: Tissue) -> tuple[np.ndarray | float, list[str]]:
    """`m0_per_proton_density`, with typical values for invalid times; and a warning if a map is missing."""

    def valid(parameter: Parameter) -> np.ndarray:
        values = tissue.maps.get(parameter.name, np.full(tissue.shape, np.nan))
        return np.where(np.isnan(parameter.to_theta(values)), parameter.typical, values)

    times = (T1, T2, *[T2_STAR] * (T2_STAR.name in tissue.maps))
    factor = model.m0_per_proton_density(tissue.maps | {one.name: valid(one) for one in times})
    return factor, [
        f"The tissue has no map of {one.name}, so {one.typical:g} ms is taken for the signal's level. Give "
        f"one, or a value (--map {one.name}=…)."
        for one in times
        if one.name not in (*tissue.maps, *model.names) and np.ndim(factor)
    ]


class CleanMaps(NamedTuple):
    theta: Float[np.ndarray, "*FE N1 N2 P"]
    roi: Bool[np.ndarray, "*FE N1 N2"]
    invalid: dict[str, int]


def clean_maps(model: SignalModel, tissue: Tissue, prior: Prior) -> CleanMaps:
    """Invalid values take the prior mean and leave the ROI. So does a missing map, but it spares the ROI."""
    roi = region_mask(tissue, None)
    theta = np.array(np.broadcast_to(np.asarray(prior.mean, float), (*tissue.shape, len(model.names))))
    theta[..., M0_REAL], theta[..., M0_IMAGINARY] = tissue.m0.real, tissue.m0.imag
    invalid = {}
    for index, parameter in entries(model.parameters):
        if (values := tissue.maps.get(parameter.name)) is None:
            _refuse_misspelt(parameter.name, set(tissue.maps) - set(model.names))
            continue
        parameter.refuse_seconds(values[tissue.roi != 0])
        converted = parameter.to_theta(values)
        valid = ~np.isnan(converted)
        theta[valid, index] = converted[valid]
        invalid[parameter.name] = int(np.count_nonzero(~valid))
        roi = roi & valid
        if not roi.any():
            low, high = parameter.valid
            raise InputError(
                f"The ROI is empty once {parameter.name} values outside {low:g}–{high:g} {parameter.unit} "
                "are left out. Check the map's unit, and that the ROI belongs to it."
            )
    return CleanMaps(theta, roi, invalid)


def _refuse_misspelt(wanted: str, unused: set[str]) -> None:
    for name in unused:
        if name.lower().split("_")[0] == wanted.lower():
            raise InputError(f"The tissue has a map {name!r}, but the model needs {wanted!r}. Rename it.")
