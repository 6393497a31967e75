"""Design a mask: anneal a small tile, repeat it over the matrix, and measure the gain at full size."""

import itertools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Int, PRNGKeyArray

from ..errors import InputError, require_positive
from ..models.base import is_interleaved
from ..patterns.lattice import Mask
from ..patterns.recipe import Pattern
from ..patterns.regions import with_calibration, within_ellipse
from ..patterns.scattered import host_generator
from ..report import Progress, issue_warnings
from ..scan import Scan
from ..solvers import total
from .balance import best_shift
from .goal import Design, Scored, Weights, as_scans, exponents, score
from .pair_energy import anneal, pair_energy, tile_loss
from .unaliased import sample_subjects

_MOVES = 2_000_000
_MAX_TILE_CELLS = 400
_TILES = 4
_MEASURED = 2


def design_pattern(
    scans: Scan | Sequence[Scan],
    *,
    weights: Weights = None,
    rebalance: bool = True,
    effort: float = 1.0,
    key: PRNGKeyArray | int = 0,
    on_progress: Progress = None,
) -> Design:
    """A binary, full-size mask with the scan's number of lines and a higher η, or else the scan's own.

    Every echo of a train gets the same number of lines. The calibration region and the ellipse of the
    scan's `Pattern` are kept.

    Args:
        scans: One scan, or several subjects with the same model, matrix and pattern.
        weights: The exponent of each parameter's η, such as {"T1": 1, "T2": 2}. By default all are equal.
        rebalance: Lines may move between kinds of shot, such as TIs, unless those are interleaved. Each
            keeps at least a quarter of its lines, and the scan gets no longer.
        effort: Scales the length of the search.
        key: A JAX key or an integer seed.
    """
    listed = as_scans(scans)
    powers = exponents(listed[0].model, weights)
    require_positive("effort", effort)
    require_binary(listed[0])
    start = score(listed, powers)
    result = Design.between(
        start, improve_pattern(listed, start, powers, rebalance, effort, host_generator(key), on_progress)
    )
    issue_warnings(result)
    return result


def require_binary(scan: Scan) -> None:
    if not np.isin(scan.mask, (0, 1)).all():
        raise InputError(
            "Pattern design starts from a mask of 0 and 1, but this one has weights. Give a binary one."
        )


def improve_pattern(
    scans: list[Scan],
    start: Scored,
    powers: np.ndarray,
    rebalance: bool,
    effort: float,
    generator: np.random.Generator,
    on_progress: Progress,
) -> Scored:
    first = scans[0]
    recipe = first.pattern or Pattern()
    # The tile stands for the uniform part of the recipe; its regions are applied afterwards.
    density = _lines(first, first.mask) / first.mask[0].size
    if not recipe.is_uniform:
        density = Pattern("halton", recipe.acceleration).mask(first.plane, 1).mean() * np.ones_like(density)
    if np.all(density == 1):
        return start
    tiles = _tile_sizes(first.plane, density[density > 0])
    allowed, fixed = _regions(first, recipe)
    lines, subjects = _lines(first, first.mask), sample_subjects(scans, generator)
    found = []
    for done, tile in enumerate(tiles, 1):
        cells = tile[0] * tile[1]
        counts = np.maximum(np.rint(density * cells).astype(int), density > 0)
        # A line of the tile stands for this many of the matrix.
        repeats = max(1, round(np.sum(allowed & ~fixed, (1, 2)).max() / cells))
        shift, gain = np.zeros_like(counts), 0.0
        if rebalance and not is_interleaved(first.model):
            fewer = np.minimum(np.maximum(counts - 1, 0), (lines - _lines(first, fixed)) // repeats)
            more = np.minimum(cells - counts, (_lines(first, allowed | fixed) - lines) // repeats)
            shift, gain = best_shift(first.model, subjects, powers, density, cells, (-fewer, more))
        counts += shift
        energy = total(pair_energy(scan, tile, counts / cells, powers, generator) for scan in scans)
        owners = np.repeat(np.arange(len(counts)), counts)
        places = np.concatenate([generator.permutation(cells)[:count] for count in counts])
        sweeps = np.asarray(max(10, round(effort * _MOVES / len(owners))))
        places = np.asarray(anneal(energy, owners, places, jax.random.key(generator.integers(2**31)), sweeps))
        chosen = np.zeros((len(counts), cells), bool)
        chosen[owners, places] = True
        loss = tile_loss(energy, owners, places) - gain
        found.append((loss, chosen.reshape(-1, *tile), lines + shift * repeats))
        if on_progress:
            on_progress(done, len(tiles) + 1)

    best = start
    for _, pattern, wanted in sorted(found, key=lambda candidate: candidate[0])[:_MEASURED]:
        mask = _full_size(pattern, allowed, fixed, wanted, generator)
        candidate = score([scan.replace(pattern=mask) for scan in scans], powers)
        if candidate.beats(start) and candidate.value > best.value:
            best = candidate
    if on_progress:
        on_progress(len(tiles) + 1, len(tiles) + 1)
    return best


def _lines(scan: Scan, mask: np.ndarray) -> np.ndarray:
    """For each contrast, the lines of the fullest one in its shot. Taking that many costs no time."""
    lines = np.sum(mask, (1, 2), dtype=int)
    for shot in scan.model.shots():
        lines[list(shot.contrasts)] = lines[list(shot.contrasts)].max()
    return lines


def _tile_sizes(plane: tuple[int, int], density: np.ndarray) -> list[tuple[int, int]]:
    """Tiles that hold a nearly whole number of lines, fit the matrix, and are small and square, in that
    order."""

    def awkwardness(tile: tuple[int, int]) -> float:
        cells = tile[0] * tile[1]
        lines = density * cells
        mismatch = np.max(np.abs(np.maximum(np.rint(lines), 1) / lines - 1))
        seams = sum(0.5 * t / n for t, n in zip(tile, plane, strict=True) if n % t)
        return 2 * mismatch + seams + 0.004 * (abs(np.log2(cells / 100)) + abs(np.log2(tile[0] / tile[1])))

    sizes = itertools.product(*(range(1, min(n, _MAX_TILE_CELLS) + 1) for n in plane))
    return sorted(((a, b) for a, b in sizes if a * b <= _MAX_TILE_CELLS), key=awkwardness)[:_TILES]


def _regions(scan: Scan, recipe: Pattern) -> tuple[Mask, Mask]:
    """Where the recipe allows the tile's lines, and the lines that it fixes."""
    allowed, fixed = np.ones(scan.mask.shape, bool), np.zeros(scan.mask.shape, bool)
    if recipe.elliptical:
        allowed = within_ellipse(allowed)
    if recipe.calibration:
        fixed = with_calibration(fixed, recipe.calibration, recipe.calibration_contrast)
        if recipe.calibration_contrast is not None:
            allowed[recipe.calibration_contrast] = False
    return allowed, fixed


def _full_size(
    tile: Bool[np.ndarray, "Q t1 t2"],
    allowed: Mask,
    fixed: Mask,
    wanted: Int[np.ndarray, " Q"],
    generator: np.random.Generator,
) -> Mask:
    """Repeat the tile, then add or drop lines until each contrast has as many as are wanted and can fit."""
    _, n1, n2 = allowed.shape
    mask = tile[:, np.arange(n1)[:, None] % tile.shape[1], np.arange(n2) % tile.shape[2]] & allowed | fixed
    wanted = np.minimum(wanted, np.sum(allowed | fixed, (1, 2)))
    for plane, free, target in zip(mask, allowed & ~fixed, wanted, strict=True):
        surplus = plane.sum() - target
        # Lines go where the contrast is most crowded, and come where it is emptiest; the noise breaks ties.
        crowding = _crowding(plane, np.sqrt(plane.size / max(target, 1)))
        for _ in range(abs(surplus)):
            candidates = np.flatnonzero(free & (plane == (surplus > 0)))
            rank = np.sign(surplus) * crowding.flat[candidates] + 1e-3 * generator.random(len(candidates))
            changed = np.zeros_like(plane)
            changed.flat[candidates[np.argmax(rank)]] = True
            plane ^= changed
            crowding -= np.sign(surplus) * _crowding(changed, np.sqrt(plane.size / max(target, 1)))
    return mask


def _crowding(plane: np.ndarray, spacing: float) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    return spacing**2 * gaussian_filter(plane.astype(float), spacing / 2, mode="wrap")
