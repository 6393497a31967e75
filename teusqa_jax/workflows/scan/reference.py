"""A scan whose noise the user knows, and the σ that it implies for any other.

A fully sampled image has the noise SD σ = ν / (V·√t). V is the voxel's volume, and t the time for which the
receiver listens: the lines of the whole matrix, times the duration of one. The *noise density* ν belongs to
the scanner, the coil and the subject, and is the same in every scan.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from ...checks import require_count, require_number, shape_text
from ...errors import InputError
from ...models.base import SignalModel
from ...models.layout import entries
from ...models.readout import REFERENCE_READOUT_MS
from ...models.simple import Image
from ...sampling.fourier import to_images, to_kspace
from ...sampling.patterns.regions import centre_slices
from ...sampling.patterns.sizes import Acceleration, overall, per_axis
from ..compression.signals import signals_of
from .tissue import Tissue, has_signal, proton_density_factor, region_mask

# A mean over so many voxels of a region is good to a few tenths of a percent.
_VOXELS = 8192
_MOST_ALIASES = 64
# So many planes stand for an object whose low-resolution image is compared.
COMPARED_PLANES = 9


class Receiving(NamedTuple):
    """What a scan's σ depends on.

    Attributes:
        lines: Those of its fully sampled matrix.
    """

    voxel_mm: Sequence[float]
    lines: int
    readout_ms: float

    @property
    def gain(self) -> float:
        """ν / σ."""
        return math.prod(self.voxel_mm) * math.sqrt(self.lines * self.readout_ms)


class Seen(NamedTuple):
    """A subject as the coils see it.

    Attributes:
        coils: Whitened.
        voxel_mm: Along (FE, N1, N2).
        has_readout_in_plane: Whether N1 is the readout and N2 the phase axis, as in a multi-slice scan.
    """

    tissue: Tissue
    coils: Complex[np.ndarray, "*FE C N1 N2"]
    voxel_mm: Sequence[float]
    has_readout_in_plane: bool = False


@dataclasses.dataclass(frozen=True)
class Reference:
    """A scan that you have, made with the same scanner and coil. It sets the noise of any other scan.

    `io.read_reference` reads one from a file.

    Attributes:
        model: Its sequence, such as `preset("mprage")`.
        voxel_mm: One size, or those along the readout, the phase axis, and the partitions or the slice.
        matrix: (readout, phase, partitions), with any oversampling of the last two; or (readout, phase) for
            a 2D scan. These are the sizes before any acceleration.
        bandwidth_hz: The receiver's bandwidth per voxel.
        snr: The mean signal in `region` over the SD of the noise there, in the image as it was reconstructed.
        acceleration: R, or (R1, R2), of parallel imaging. Its g-factor is worked out from the coils.
        averages: How often each line was read.
        region: The name or the label of a region of the subject's ROI. By default the whole ROI.
        contrast: Which of the sequence's images was measured, counted from 0. By default the brightest.
        sigma: In place of `snr`, the noise SD of a sample, in the units of the subject's M0 and coils.
    """

    model: SignalModel
    voxel_mm: float | Sequence[float]
    matrix: Sequence[int]
    bandwidth_hz: float
    snr: float | None = None
    _: dataclasses.KW_ONLY
    acceleration: Acceleration = 1
    averages: float = 1
    region: str | int | None = None
    contrast: int | None = None
    sigma: float | None = None
    # If `snr` is the `typical_level` of an image of low resolution: its voxels' size.
    _blur_mm: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, SignalModel):
            raise InputError(f"A reference's model must be a sequence, such as preset({self.model!r}).")
        if np.shape(self.matrix) not in ((2,), (3,)):
            raise InputError(
                f"The reference's matrix is {self.matrix!r}. Give [readout, phase, partitions], or [readout, "
                "phase] for a 2D scan."
            )
        for size in self.matrix:
            require_count("Each size in the reference's matrix", size, maximum=2**14)
        if np.shape(self.voxel_mm) not in ((), (3,)):
            raise InputError(
                f"The reference's voxel_mm is {self.voxel_mm!r}. Give one size, or three with the slice's "
                "thickness last."
            )
        for side in np.ravel(np.array(self.voxel_mm, object)):
            require_number("The reference's voxel_mm", side, 0.01, 1000)
        require_number("The reference's bandwidth_hz, which is per voxel,", self.bandwidth_hz, 5, 20_000)
        require_number("The reference's averages", self.averages, 0.01, 1e4)
        if (self.snr is None) == (self.sigma is None):
            raise InputError("A reference needs the SNR that was measured in it. Give snr, or else sigma.")
        require_number("The reference's snr or sigma", self.snr or self.sigma, 1e-30, 1e30)
        for factor in np.ravel(np.array(self.acceleration, object)):
            require_number("The reference's acceleration", factor, 1, _MOST_ALIASES)
        require_number("The reference's acceleration", overall(self.acceleration), 1, _MOST_ALIASES)
        if np.size(self.acceleration) == 2:
            per_axis(self._phase_sizes, self.acceleration)
        if self.contrast is not None:
            require_count("The reference's contrast", self.contrast, 0, self.model.contrasts - 1)
        of_an_image = self.acceleration, self.averages, self.region, self.contrast
        if self.sigma is not None and of_an_image != (1, 1, None, None):
            raise InputError(
                "sigma is that of one sample, so acceleration, averages, region and contrast do not bear on "
                "it. Leave them out, or give snr."
            )

    @property
    def _sides(self) -> list[float]:
        return np.broadcast_to(np.asarray(self.voxel_mm, float), 3).tolist()

    @property
    def _phase_sizes(self) -> tuple[int, int]:
        return self.matrix[1], (*self.matrix, 1)[2]

    @property
    def _receiving(self) -> Receiving:
        return Receiving(self._sides, math.prod(self._phase_sizes), 1000 / self.bandwidth_hz)

    def __str__(self) -> str:
        level = f"SNR {self.snr:.3g}" if self.snr else f"σ = {self.sigma:.4g}"
        level += f" in {self.region if isinstance(self.region, str) else f'region {self.region}'}" * bool(
            self.region
        )
        parts = [f"{shape_text(self.matrix)} voxels of {voxel_text(self._sides)}"]
        parts += [f"{self.bandwidth_hz:.0f} Hz/voxel"]
        parts += [f"R = {overall(self.acceleration):g}"] * (overall(self.acceleration) > 1)
        parts += [f"{self.averages:g} averages"] * (self.averages != 1)
        return f"{level} in a reference scan ({', '.join(parts)})"


def voxel_text(voxel_mm: Sequence[float]) -> str:
    return "×".join(f"{side:.3g}" for side in voxel_mm) + " mm"


def noise_density(reference: Reference, seen: Seen) -> float:
    """ν, in the units of the subject's proton density and coils."""
    if reference.sigma is not None:
        return reference.sigma * reference._receiving.gain
    assert reference.snr is not None
    if reference._blur_mm is None:
        where = _some_voxels(region_mask(seen.tissue, reference.region))
        signal = np.abs(_image(reference, seen.tissue, where)) * np.linalg.norm(
            _coils_at(seen, where), axis=1
        )
        # A region's SD is the RMS of its voxels'. Each voxel's noise is g·σ over its sensitivity, like M0's.
        level = signal.mean() / np.sqrt(np.mean(_g_factor(reference, seen, where) ** 2))
    else:
        level = _blurred_level(reference, seen)
    if not level > 0:
        raise InputError("The reference has no signal in this subject. Check its sequence, M0 and the coils.")
    sigma = level / reference.snr * math.sqrt(reference.averages / overall(reference.acceleration))
    return float(sigma * reference._receiving.gain)


def density_at_image_snr(snr: float, seen: Seen, lines: int) -> float:
    """ν if the proton density's own image, with so many lines, has this SNR: its RMS in the ROI over σ."""
    require_number("The image's SNR", snr, 1e-30, 1e30)
    image = np.abs(seen.tissue.m0) * np.linalg.norm(seen.coils, axis=-3)
    sigma = float(np.sqrt(np.mean(image[region_mask(seen.tissue, None)] ** 2))) / snr
    return sigma * Receiving(seen.voxel_mm, lines, REFERENCE_READOUT_MS).gain


def with_density(density: float) -> Reference:
    """A reference that states ν itself."""
    return Reference(Image(), 1.0, (1, 1), 1000.0, sigma=density)


def typical_level(images: Float[np.ndarray, "..."]) -> float:
    """The median of an object's magnitude, which its bright rim and its dark parts hardly move."""
    return float(np.median(images[has_signal(images)])) if images.any() else 0.0


def low_resolution(
    kspace: Complex[np.ndarray, "C N1 N2"], centre: tuple[int, int]
) -> Float[np.ndarray, "N1 N2"]:
    """The root sum of squares of the images from this centre of k-space."""
    kept, part = np.zeros_like(kspace), centre_slices(kspace.shape[1:], centre)
    kept[:, *part] = kspace[:, *part]
    return np.linalg.norm(to_images(to_images(kept.T).swapaxes(0, 1)), axis=-1)


def _some_voxels(inside: Bool[np.ndarray, "*FE N1 N2"]) -> tuple[np.ndarray, ...]:
    flat = np.flatnonzero(inside)
    chosen = flat if len(flat) <= _VOXELS else np.random.default_rng(0).choice(flat, _VOXELS, replace=False)
    return np.unravel_index(chosen, inside.shape)


def _coils_at(seen: Seen, where: tuple[np.ndarray, ...]) -> Complex[np.ndarray, "n C"]:
    return np.moveaxis(seen.coils, -3, -1)[where]


def _image(reference: Reference, tissue: Tissue, where: tuple[np.ndarray, ...]) -> Complex[np.ndarray, " n"]:
    """Of the contrast that was measured, without the coils."""
    model, maps = reference.model, {name: values[where][None] for name, values in tissue.maps.items()}
    voxels = Tissue(tissue.m0[where][None], np.ones((1, len(where[0]))), **maps)
    columns = np.zeros((len(where[0]), len(model.parameters)))
    for column, (_, parameter) in zip(columns.T, entries(model.parameters), strict=True):
        own = parameter.to_theta(maps.get(parameter.name, parameter.typical))
        column[:] = np.where(np.isnan(own), parameter.to_theta(parameter.typical), own).ravel()
    m0 = (voxels.m0 * proton_density_factor(model, voxels)[0]).ravel()
    images = m0[:, None] * (signals_of(model, columns) if model.parameters else np.asarray(model.signal()))
    brightest = np.argmax(np.abs(images).mean(0))
    return images[:, brightest if reference.contrast is None else reference.contrast]


def _g_factor(reference: Reference, seen: Seen, where: tuple[np.ndarray, ...]) -> Float[np.ndarray, " n"]:
    """That of SENSE (Pruessmann et al., MRM 1999), with the reference's own field of view."""
    factors = np.rint(np.append(reference.acceleration, 1)[:2]).astype(int)
    fov_mm = np.multiply(reference._phase_sizes, reference._sides[1:])
    if seen.has_readout_in_plane:
        factors, fov_mm = factors[::-1], fov_mm[::-1]
    plane, period = np.array(seen.tissue.shape[-2:]), fov_mm / seen.voxel_mm[1:]
    own, columns = np.column_stack(where[-2:]), []
    for steps in np.ndindex(*factors):
        folded = (own - (plane - 1) / 2 + (steps / factors + 0.5) * period) % period - period / 2
        partner = np.where(np.array(steps) > 0, np.rint(folded + (plane - 1) / 2).astype(int), own)
        is_there = np.all((partner >= 0) & (partner < plane), 1)
        columns.append(_coils_at(seen, (*where[:-2], *np.clip(partner, 0, plane - 1).T)) * is_there[:, None])
    first, others = columns[0][..., None], np.stack(columns[1:] or [0 * columns[0]], -1)
    left = np.linalg.norm(first - others @ (np.linalg.pinv(others) @ first), axis=(1, 2))
    whole = np.linalg.norm(first, axis=(1, 2))
    if np.any(left < 1e-6 * whole):
        raise InputError(
            f"These {first.shape[1]} coils cannot unfold the reference's acceleration of "
            f"{shape_text(factors)}. Give the array that it was made with."
        )
    return np.divide(whole, left, np.ones_like(whole), where=whole > 0)


def _blurred_level(reference: Reference, seen: Seen) -> float:
    """The subject's `typical_level` at the resolution that a raw file's was measured at."""
    tissue, plane = seen.tissue, seen.tissue.shape[-2:]
    first, second = np.clip(np.rint(np.multiply(plane, seen.voxel_mm[1:]) / reference._blur_mm), 1, plane)
    count, images = math.prod(tissue.shape[:-2]), []
    for index in np.unique((2 * np.arange(COMPARED_PLANES) + 1) * count // (2 * COMPARED_PLANES)):
        where = (np.full(math.prod(plane), index), *np.indices(plane).reshape(2, -1))[-len(tissue.shape) :]
        seen_by_each = (_image(reference, tissue, where)[:, None] * _coils_at(seen, where)).reshape(
            *plane, -1
        )
        kspace = to_kspace(to_kspace(seen_by_each).swapaxes(0, 1)).T
        images.append(low_resolution(kspace, (int(first), int(second))))
    return typical_level(np.array(images))
