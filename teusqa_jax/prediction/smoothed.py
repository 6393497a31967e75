"""What the spatial prior does to the maps: their scatter, their bias and their resolution.

The prior is chosen from noisy maps, so it differs from scan to scan, and no one matrix describes it. Instead
the linearised scan is simulated. With A = Fisher + Γ⁻¹ and b a draw of noise plus the pull of Γ and of the
zeros:

1. the maps without it have the error A⁻¹·b, and S is chosen from them as a fit would;
2. those with it have the error (A + S)⁻¹·(b − S·θ).

Each draw is also taken with the opposite sign, so that the noise cancels from the mean error.

A small change δ of the truth shows as (A + S)⁻¹·Fisher·δ. The share that stays in its own voxel is the local
resolution. That is taken under the mean S of all draws, so that it does not carry one scan's chance.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from ..errors import Caveat, Status
from ..models.base import SignalModel
from ..models.layout import M0
from ..models.parameter import Parameter
from ..numerics.batching import stacked
from ..numerics.jobs import run_jobs
from ..numerics.randomness import Seed, host_generator, random_signs
from ..numerics.voxelwise import in_single_precision
from ..progress import progress
from ..report import Record, Table
from ..scan.smoothing import Smoothing, choose_spatial_prior
from ..scan.spatial_prior import SpatialPrior
from .budget import stated_text
from .problem import Problem
from .sampled import pull_on
from .slice_systems import slice_systems
from .system import PosteriorSystem

DRAWS = 16
# One solve probes the resolution of every fourth voxel along both axes, which hardly reach each other.
_PROBE_STEP = 4
_RANK_TOLERANCE, _TOLERANCE, _STEPS = 0.05, 3e-3, 400


class Smoothed(NamedTuple):
    """`figures` is `Evaluation.smoothed`. `maps` holds each kind of `smoothed_maps`, (S, n1, n2, P)."""

    figures: Record
    maps: dict[str, np.ndarray]
    roi: Bool[np.ndarray, "S n1 n2"]
    warnings: tuple[str, ...]


class _Pair(NamedTuple):
    """What two draws give, with the spatial prior and without it."""

    errors_without: Float[Array, "4 P N"]
    errors: Float[Array, "4 P N"]
    mean_links: Float[Array, "2 P P N1 N2"]
    weights: Float[Array, " 4"]
    converged: Bool[Array, ""]


def predict_smoothed(problem: Problem, smoothing: Smoothing, key: Seed) -> Smoothed:
    """For the slices of a problem on the full-size grid."""
    scan, indices = problem.scan, np.flatnonzero(problem.roi.any((1, 2))).tolist()
    generator = host_generator(key)
    seeds = generator.integers(2**32, size=(len(problem.roi), DRAWS // 2, 2), dtype=np.uint32)
    maps = {name: np.full(problem.theta.shape, np.nan) for name in ("scatter", "bias", "element_voxels")}
    squared_without, weights, converged = np.full(problem.theta.shape, np.nan), [], True
    with progress("Smoothing", len(indices)) as advance:
        for done, (i, system) in enumerate(
            zip(indices, slice_systems(problem, indices, _RANK_TOLERANCE), strict=True), 1
        ):
            shared = scan.model, system, problem.theta[i], smoothing
            jobs = run_jobs(_two_draws, seeds[i], *shared, count=DRAWS // 2, item_bytes=_job_bytes(system))
            pairs = stacked(list(jobs))
            errors = pairs.errors.reshape(2 * DRAWS, *pairs.errors.shape[2:])
            # The root of a mean of n squares is low by 1/(4n).
            scatter = errors.std(0) / (1 - 1 / (4 * DRAWS))
            element, probes_converged = _resolved_element(
                _with_spatial(system, SpatialPrior(pairs.mean_links.mean(0))), problem.grid, generator
            )
            for own, values in zip(maps.values(), (scatter, errors.mean(0), element), strict=True):
                own[i] = np.asarray(values).T.reshape(own.shape[1:])
            squared_without[i] = np.mean(pairs.errors_without**2, (0, 1)).T.reshape(problem.theta.shape[1:])
            weights.append(pairs.weights)
            converged &= bool(pairs.converged.all()) and probes_converged
            advance(done, len(indices))
    scatter, bias, element = (values[problem.roi] for values in maps.values())
    by_kind = error_figures(scatter, bias**2) | {
        "element_voxels": np.median(element, 0),
        "rms_without": np.sqrt(np.mean(squared_without[problem.roi], 0)),
    }
    figures = {kind: scan.roles.named(values.tolist()) for kind, values in by_kind.items()}
    text = (
        "The solves for the spatial prior did not converge, so its figures are rough. Lower its weight, or R."
    )
    return Smoothed(
        figures | {"weight": float(np.median(weights))},
        maps,
        problem.roi,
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


def _two_draws(
    seed: UInt32[Array, " 2"],
    model: SignalModel,
    system: PosteriorSystem,
    theta: Float[Array, "N1 N2 P"],
    smoothing: Smoothing,
) -> _Pair:
    """Each serves as the other's independent draw of noise."""
    keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), (2, 2))
    truth, source = theta.reshape(-1, theta.shape[-1]).T, system.measured.normal.noise_source()
    prior = jax.tree.map(in_single_precision, system.prior)

    def noise(keys: Array) -> Array:
        # Maps that are known to some SD have noise too.
        white = random_signs(keys[1], truth.T.shape)
        return (
            system.measured.from_images(source(keys[0]))
            + (prior.colour(white) - prior.belief().colour(white)).T
        )

    sides = jnp.concatenate([jax.lax.map(noise, keys.T), pull_on(system, truth.T)[None]])
    plain, plain_converged = jax.lax.map(lambda side: _solved(system, side), sides)

    def one_scan(case: tuple[Array, Array]) -> tuple[Array, ...]:
        draw, sign = case
        error = plain[2] + sign * plain[draw]
        maps = (truth + error).T.reshape(theta.shape)
        spatial, weight = choose_spatial_prior(
            model, smoothing, maps, plain[1 - draw], system.blocks, system.prior
        )
        # Since A·error = b, the change from it solves (A + S)·change = −S·maps.
        pull = -in_single_precision(spatial(truth + error))
        change, converged = _solved(_with_spatial(system, spatial), pull)
        return error, error + change, spatial.links, weight, converged

    without, smoothed, links, weights, converged = jax.lax.map(
        one_scan, (np.array([0, 0, 1, 1]), np.array([1, -1, 1, -1], np.float32))
    )
    return _Pair(without, smoothed, links.mean(0), weights, jnp.all(converged) & jnp.all(plain_converged))


def _resolved_element(
    system: PosteriorSystem, plane: tuple[int, int], generator: np.random.Generator
) -> tuple[Float[np.ndarray, "P N"], bool]:
    """In voxels, and whether its solves converged."""
    _, unknowns, voxels = system.blocks.shape
    rows, columns = np.indices(plane) % _PROBE_STEP
    probe_of_voxel, count = (rows * _PROBE_STEP + columns).ravel(), _PROBE_STEP**2
    # With random signs, what does reach a voxel from the others of its probe adds no bias.
    signs = generator.choice(np.array([-1, 1], np.float32), (unknowns, voxels))
    signs[M0] = 0
    probes = (signs * (probe_of_voxel == number) for number in range(count))
    shares, converged = stacked(
        list(run_jobs(_share_kept, probes, system, count=count, item_bytes=_job_bytes(system)))
    )
    return 1 / np.clip(shares.sum(0), 1 / voxels, None), bool(converged.all())


def _share_kept(
    probe: Float[Array, "P N"], system: PosteriorSystem
) -> tuple[Float[Array, "P N"], Bool[Array, ""]]:
    """Of a change of the truth by `probe`, which holds ±1 and 0."""
    # In units of each unknown's own SD, so that no parameter's probe swamps another's.
    sd = in_single_precision(jnp.sqrt(jnp.diagonal(system.block_covariance).T))
    response, converged = _solved(system, system.measured(sd * probe))
    return probe * response / sd, converged


def _with_spatial(system: PosteriorSystem, spatial: SpatialPrior) -> PosteriorSystem:
    return eqx.tree_at(lambda same: same.prior, system, system.prior.with_spatial(spatial))


def _solved(
    system: PosteriorSystem, right_side: Float[Array, "P N"]
) -> tuple[Float[Array, "P N"], Bool[Array, ""]]:
    solve = system.advance(system.start(right_side), _TOLERANCE, _STEPS)
    return solve.solution, solve.has_converged(_TOLERANCE)


def _job_bytes(system: PosteriorSystem) -> int:
    return 32 * system.information.curves[0].size * system.channels
