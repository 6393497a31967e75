"""Reconstruct a whole scan. Memory follows the batch of slices, and finished slices can be stored."""

import dataclasses
import math
from collections.abc import MutableMapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arguments import check_coils, check_prior
from ..batching import round_size, spread
from ..errors import InputError, StaleStateError, require_count, shape_text
from ..estimation.espirit import estimate_coils
from ..estimation.map_estimate import MAX_ITERATIONS, reconstruct, slice_bytes
from ..estimation.scale import prior_from_data
from ..fingerprint import fingerprint, rounded
from ..models.base import SignalModel
from ..patterns.tiles import find_tile
from ..prediction.efficiency import scan_time
from ..prediction.exact import exact_variance
from ..prediction.sampled import draw_posterior
from ..prior import Prior
from ..report import Progress, Report, Table, duration, emit, percent
from ..tissue import bright
from .channels import calibration_source, channel_mixing
from .raw import RawData

SliceRecord = dict[str, Any]
_EXACT_UNKNOWNS = 512
_SD_DRAWS = 8
_SD_RANK = 16
_SD_TOLERANCE = 1e-2
_SD_STEPS = 400
_POOR_FIT = 1.5


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Volume(Report):
    """Reconstructed maps, shaped (readout, N1, N2 or slice). They are NaN in slices that failed.

    Attributes:
        maps: The complex "M0", and each parameter in its unit.
        sd: Each parameter's posterior SD, in its unit.
        support: Where there is tissue: |M0| is above a tenth of its 99th percentile and five of its SDs.
        slices: For each slice: "status" ("converged", "not converged" or "failed"), "iterations", and
            "chi_square", the cost per degree of freedom, which is near 1 if model, coils and σ are right.
        sigma: After whitening; `noise_source` says where it came from.
    """

    maps: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]
    support: np.ndarray
    slices: tuple[dict[str, Any], ...]
    sigma: float
    noise_source: str
    scan_time_s: float
    affine: Float[np.ndarray, "4 4"]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        def medians(maps: dict[str, np.ndarray]) -> dict[str, float | None]:
            return {
                name: float(np.median(maps[name][self.support])) if self.support.any() else None
                for name in self.sd
            }

        statuses = [record["status"] for record in self.slices]
        counts = {
            status.replace(" ", "_"): statuses.count(status)
            for status in ("converged", "not converged", "failed")
        }
        plain = {
            name: getattr(self, name)
            for name in ("sigma", "noise_source", "scan_time_s", "warnings", "slices")
        }
        return (
            {"shape": self.support.shape, "median": medians(self.maps), "median_sd": medians(self.sd)}
            | counts
            | plain
        )

    def _heading(self) -> list[str]:
        fits = [record["chi_square"] for record in self.slices if np.isfinite(record["chi_square"])]
        return [
            f"{shape_text(self.support.shape)} maps; scan time {duration(self.scan_time_s)}; "
            f"σ = {self.sigma:.4g} ({self.noise_source})",
            "Slices: {converged} converged, {not_converged} not converged, {failed} failed".format(
                **self.to_dict()
            )
            + (f"; χ² {min(fits):.3g} to {max(fits):.3g}, median {np.median(fits):.3g}" if fits else ""),
        ]

    def _tables(self) -> list[Table]:
        summary = self.to_dict()
        return [
            [
                ["in tissue", "median", "median SD"],
                *([n, summary["median"][n], summary["median_sd"][n]] for n in self.sd),
            ]
        ]


def reconstruct_volume(
    raw: RawData,
    model: SignalModel,
    *,
    coils: Any = None,
    sigma: float | None = None,
    noise_covariance: Any = None,
    virtual_coils: int | None = None,
    prior: Prior | None = None,
    max_iterations: int = MAX_ITERATIONS,
    finished: MutableMapping[int, SliceRecord] | None = None,
    on_progress: Progress = None,
) -> Volume:
    """Whiten, estimate coils, reconstruct and predict SDs, slice by slice and over all devices.

    Args:
        coils: (readout, C, N1, N2 or slice). By default ESPIRiT estimates them in each slice.
        sigma: With neither this nor `noise_covariance`, the noise scan is used, or else outer k-space.
        virtual_coils: Compress to this many channels.
        finished: Where slices are kept as they finish, such as `io.SliceFolder`. Those already there
            are not computed again.
    """
    if raw.contrasts != model.contrasts:
        raise InputError(
            f"The data have {raw.contrasts} contrasts and the model has {model.contrasts}. "
            "Check the protocol, and the counters or axes that are read as contrasts."
        )
    require_count("max_iterations", max_iterations, 0)
    if prior is not None:
        check_prior(model, prior)
    mixing, sigma, noise_source = channel_mixing(raw, sigma, noise_covariance, virtual_coils)
    if coils is None and len(mixing) == 1:
        coils = np.broadcast_to(
            np.linalg.pinv(mixing)[None, :, :, None], (raw.shape[0], raw.channels, *raw.shape[1:])
        )
    if coils is not None:
        check_coils(coils, raw.shape)
        if np.shape(coils)[1] != raw.channels:
            raise InputError(
                f"The coil maps have {np.shape(coils)[1]} channels, but the data have {raw.channels}."
            )
    calibration = calibration_source(raw) if coils is None else None
    periods = [find_tile(raw.weights(index)[:-1]) for index in range(raw.slices if raw.is_2d else 1)]
    tile = tuple(math.lcm(*sizes) for sizes in zip(*periods, strict=True))
    is_exact = math.prod(tile) * len(model.names) <= _EXACT_UNKNOWNS
    settings = model, np.asarray(sigma), prior, calibration, tile if is_exact else None, max_iterations

    # Virtual coils have arbitrary phases, which this product cancels.
    metric = rounded(mixing.conj().T @ mixing)
    identity = fingerprint(raw.store.digest(), raw.lines, raw.shape, metric, coils, settings)
    finished = {} if finished is None else finished
    if any(record["fingerprint"] != identity for record in finished.values()):
        raise StaleStateError(
            "The finished slices belong to other data or settings. Restore those, or start afresh "
            "(--overwrite)."
        )

    def load(index: int) -> tuple[Any, ...]:
        kspace = raw.kspace(index)
        mixed = (mixing.astype(kspace.dtype) @ kspace.reshape(*kspace.shape[:2], -1)).reshape(
            len(kspace), -1, *raw.plane
        )
        own = (
            None
            if coils is None
            else np.tensordot(mixing, np.moveaxis(coils, 1, 0).take(index, raw.slice_axis + 1), 1)
        )
        return mixed, raw.weights(index)[:-1], own

    pending = [index for index in range(raw.slices) if index not in finished]
    size = round_size(slice_bytes(raw.contrasts, len(mixing), raw.plane), raw.slices)
    for start in range(0, len(pending), size):
        batch = pending[start : start + size]
        found = spread(
            _one_slice, jax.tree.map(lambda *parts: np.stack(parts), *map(load, batch)), *settings, size=size
        )
        for place, index in enumerate(batch):
            finished[index] = {"fingerprint": identity} | {
                name: values[place] for name, values in found.items()
            }
        if on_progress:
            on_progress(raw.slices - len(pending) + start + len(batch), raw.slices)
    result = _assemble(raw, model, [finished[index] for index in range(raw.slices)], sigma, noise_source)
    emit(result)
    return result


def _one_slice(
    item: tuple[Array, Array, Array | None],
    model: SignalModel,
    sigma: Array,
    prior: Prior | None,
    calibration: tuple[int, tuple[int, int]] | None,
    tile: tuple[int, int] | None,
    max_iterations: int,
) -> SliceRecord:
    kspace, mask, coils = item
    # A bad slice is solved as an empty one, which ends at once and holds up no other.
    usable = jnp.all(jnp.isfinite(jnp.abs(kspace) ** 2)) & jnp.any(mask > 0)
    kspace = jnp.where(usable, kspace, 0).astype(complex)
    if calibration is not None:
        coils = estimate_coils(kspace[calibration[0]], calibration[1], sigma=sigma)
    assert coils is not None
    prior = prior_from_data(model, kspace[:-1], coils, mask) if prior is None else prior
    found = reconstruct(model, kspace[:-1], coils, mask, sigma, prior, max_iterations=max_iterations)
    if tile is None:
        draws = draw_posterior(
            *(model, found.theta, coils, mask, sigma, prior, jax.random.key(0)),
            draws=_SD_DRAWS,
            rank=_SD_RANK,
            tolerance=_SD_TOLERANCE,
            max_steps=_SD_STEPS,
            estimator=False,
        )
        variance = jnp.where(draws.converged, draws.floor + jnp.mean(draws.aliasing, 0), jnp.nan)
    else:
        variance = exact_variance(model, found.theta, coils, mask, sigma, prior, tile)
    freedom = 2 * len(coils) * jnp.sum(mask > 0) - len(model.names) * jnp.sum(jnp.any(coils != 0, 0))
    usable &= jnp.all(jnp.isfinite(found.theta)) & jnp.isfinite(found.cost)
    return {
        "theta": jnp.where(usable, found.theta, jnp.nan),
        "variance": jnp.where(usable, variance, jnp.nan),
        "converged": found.converged,
        "iterations": found.iterations,
        "chi_square": jnp.where(usable & (freedom > 0), 2 * found.cost / freedom, jnp.nan),
    }


def _assemble(
    raw: RawData, model: SignalModel, records: list[SliceRecord], sigma: float, noise_source: str
) -> Volume:
    theta, variance = (
        np.stack([record[name] for record in records], raw.slice_axis) for name in ("theta", "variance")
    )
    maps = model.to_maps(theta)
    sd = {
        p.name: np.sqrt(variance[..., i]) * (maps[p.name] if p.log else 1)
        for i, p in enumerate(model.parameters, 2)
    }
    support = bright(maps["M0"]) & (np.abs(maps["M0"]) ** 2 > 25 * np.nan_to_num(variance[..., :2].mean(-1)))

    slices: tuple[dict[str, Any], ...] = tuple(
        {
            "status": "failed"
            if np.isnan(r["theta"]).any()
            else "converged"
            if r["converged"]
            else "not converged",
            "iterations": int(r["iterations"]),
            "chi_square": float(r["chi_square"]),
        }
        for r in records
    )
    notes = list(raw.warnings)
    for text, bad in (
        (
            "failed, because their data are missing or not finite; their maps are NaN",
            [s["status"] == "failed" for s in slices],
        ),
        (
            "did not converge; if their χ² is near 1, allow more iterations",
            [s["status"] == "not converged" for s in slices],
        ),
        (
            "have no SD maps, because the sampling leaves them nearly undetermined",
            [np.isnan(r["variance"]).any() and not np.isnan(r["theta"]).any() for r in records],
        ),
    ):
        if any(bad):
            notes.append(f"The slices numbered {', '.join(map(str, np.flatnonzero(bad)))} {text}.")
    if poor := [s["chi_square"] for s in slices if s["chi_square"] > _POOR_FIT]:
        notes.append(
            f"In {percent(len(poor) / len(slices))} of the slices the residual is well above the noise (χ² "
            f"up to {max(poor):.3g}), so the SD maps are too low. Check the protocol, the coils and σ."
        )
    seconds = float(scan_time(model, raw.line_counts(raw.slices // 2)[:-1]))
    return Volume(maps, sd, support, slices, sigma, noise_source, seconds, raw.affine, tuple(notes))
