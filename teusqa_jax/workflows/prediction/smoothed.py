"""The predicted scatter, bias and resolution of maps that are fitted with the spatial prior."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, UInt32

from ...errors import Caveat, Status
from ...inference.posterior import Posterior
from ...inference.smoothed_scans import SmoothedScans, share_kept, smoothed_scans
from ...inference.smoothing import Smoothing
from ...inference.spatial_prior import SpatialPrior
from ...linalg.randomness import Seed, host_generator, key_from_words
from ...models.layout import M0
from ...models.parameter import Parameter
from ...report import Record, Table
from ...runtime.executor import run_jobs, stacked
from ...runtime.progress import progress
from .budget import stated_text
from .grid import ScanOnGrid
from .posteriors import Posteriors

DRAWS = 16
# One solve probes the resolution of every fourth voxel along both axes, which hardly reach each other.
_PROBE_STEP = 4
_RANK_TOLERANCE = 0.05


class Smoothed(NamedTuple):
    """`figures` is `Evaluation.smoothed`. `maps` holds each kind of `smoothed_maps`, (S, n1, n2, P)."""

    figures: Record
    maps: dict[str, np.ndarray]
    roi: Bool[np.ndarray, "S n1 n2"]
    warnings: tuple[str, ...]


def predict_smoothed(on_grid: ScanOnGrid, smoothing: Smoothing, key: Seed) -> Smoothed:
    """For slices at full size."""
    scan, indices = on_grid.scan, on_grid.slices_with_roi()
    generator = host_generator(key)
    seeds = generator.integers(2**32, size=(len(on_grid.roi), DRAWS // 2, 2), dtype=np.uint32)
    maps = {name: np.full(on_grid.theta.shape, np.nan) for name in ("scatter", "bias", "element_voxels")}
    squared_without, weights, converged = np.full(on_grid.theta.shape, np.nan), [], True
    with progress("Smoothing", len(indices)) as advance:
        for done, (i, posterior) in enumerate(
            zip(indices, Posteriors(on_grid, _RANK_TOLERANCE).of(indices), strict=True), 1
        ):
            shared, item_bytes = (scan.model, posterior, smoothing), posterior.precision.solve_bytes
            jobs = run_jobs(_four_scans, seeds[i], *shared, count=DRAWS // 2, item_bytes=item_bytes)
            pairs = stacked(list(jobs))
            errors = pairs.errors.reshape(2 * DRAWS, *pairs.errors.shape[2:])
            # The root of a mean of n squares is low by 1/(4n).
            scatter = errors.std(0) / (1 - 1 / (4 * DRAWS))
            element, probes_converged = _resolved_element(
                posterior, SpatialPrior(pairs.mean_links.mean(0)), generator
            )
            for own, values in zip(maps.values(), (scatter, errors.mean(0), element), strict=True):
                own[i] = np.asarray(values).T.reshape(own.shape[1:])
            squared_without[i] = np.mean(pairs.errors_without**2, (0, 1)).T.reshape(on_grid.theta.shape[1:])
            weights.append(pairs.weights)
            converged &= bool(pairs.converged.all()) and probes_converged
            advance(done, len(indices))
    scatter, bias, element = (values[on_grid.roi] for values in maps.values())
    by_kind = error_figures(scatter, bias**2) | {
        "element_voxels": np.median(element, 0),
        "rms_without": np.sqrt(np.mean(squared_without[on_grid.roi], 0)),
    }
    figures = {kind: scan.roles.named(values.tolist()) for kind, values in by_kind.items()}
    text = (
        "The solves for the spatial prior did not converge, so its figures are rough. Lower its weight, or R."
    )
    return Smoothed(
        figures | {"weight": float(np.median(weights))},
        maps,
        on_grid.roi,
        () if converged else (Caveat(text, Status.NOT_CONVERGED),),
    )


def error_figures(
    scatter: Float[np.ndarray, "voxels P"], squared_bias: Float[np.ndarray, "voxels P"]
) -> Record:
    """Over the ROI: the mean scatter, as for a CV; the RMS of the bias; and the RMS of both together."""
    squared = np.maximum(np.mean(squared_bias, 0), 0)
    return {
        "scatter": scatter.mean(0),
        "bias": np.sqrt(squared),
        "rms": np.sqrt(np.mean(scatter**2, 0) + squared),
    }


def smoothed_table(figures: Record | None, parameters: list[Parameter]) -> list[Table]:
    """A row for each parameter, if there is a spatial prior."""
    if figures is None:
        return []
    rows: list[list[object]] = [
        [
            f"smoothed ({figures['weight']:.3g} mm²)",
            "scatter",
            "bias",
            "RMS of both",
            "without the prior",
            "resolved element",
        ]
    ]
    for p in parameters:
        errors = (stated_text(p, figures[kind][p.name]) for kind in ("scatter", "bias", "rms", "rms_without"))
        rows.append([p.name, *errors, f"{figures['element_voxels'][p.name]:.2f} voxels"])
    return [rows]


def _resolved_element(
    posterior: Posterior, spatial: SpatialPrior, generator: np.random.Generator
) -> tuple[Float[np.ndarray, "P N"], bool]:
    """In voxels, and whether its solves converged."""
    _, unknowns, voxels = posterior.precision.blocks.shape
    *_, rows, columns = np.indices(posterior.theta.shape[:-1]) % _PROBE_STEP
    probe_of_voxel, count = (rows * _PROBE_STEP + columns).ravel(), _PROBE_STEP**2
    # With random signs, what does reach a voxel from the others of its probe adds no bias.
    signs = generator.choice(np.array([-1, 1], np.float32), (unknowns, voxels))
    signs[M0] = 0
    probes = (signs * (probe_of_voxel == number) for number in range(count))
    shares, converged = stacked(
        list(
            run_jobs(
                share_kept,
                probes,
                posterior,
                spatial,
                count=count,
                item_bytes=posterior.precision.solve_bytes,
            )
        )
    )
    return 1 / np.clip(shares.sum(0), 1 / voxels, None), bool(converged.all())


def _four_scans(seed: UInt32[Array, " 2"], *shared: PyTree) -> SmoothedScans:
    return smoothed_scans(key_from_words(seed), *shared)
