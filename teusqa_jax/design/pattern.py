"""Design a mask: arrange the lines of a small tile, repeat it over the matrix, and measure the gain."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..errors import InputError
from ..inference.estimator import ESTIMATORS, TISSUE_ESTIMATOR
from ..linalg.randomness import Seed, host_generator
from ..linalg.voxelwise import sum_of_terms
from ..models.base import SignalModel
from ..models.timing import fullest_lines, is_interleaved
from ..report import issue_warnings
from ..runtime.progress import Progress, Task, progress
from ..sampling.patterns.lattice import Mask
from ..sampling.patterns.recipe import Pattern
from ..sampling.patterns.regions import with_calibration
from ..sampling.reach import beyond_the_lines
from ..sampling.trajectory import Trajectory
from ..workflows.scan.scan import Scan
from ..workflows.validation.estimator_comparison import labelled_estimators
from ..workflows.validation.runners import AnyEstimator
from .balance import best_shift, room_in_tile
from .descent import STEPS_FOR_TURNS, descend, require_round
from .for_estimator import design_for_estimator
from .goal import Exponents, Scored, Weights, as_scans, check_effort, exponents_of, score, within_time
from .pair_energy import pair_energy, tile_loss
from .quick_eta import sample_subjects
from .result import Design, checked_design
from .tabu_search import search_tile
from .tiling import full_size_mask, tile_sizes

# Those of the search at an effort of 1, for each tile.
_STEPS = 20_000
_TILES = 4
# The pair energy is only of second order, so more than its favourite is evaluated.
_EVALUATED = 2


class _Tile(NamedTuple):
    """`loss` is that of ln η, as predicted; `lines` are those that the full-size mask is to have."""

    loss: float
    mask: Bool[np.ndarray, "Q t1 t2"]
    lines: Int[np.ndarray, " Q"]


def design_pattern(
    scans: Scan | Sequence[Scan],
    *,
    weights: Weights = None,
    rebalance: bool = True,
    effort: float = 1.0,
    key: Seed = 0,
    on_progress: Progress = None,
    compress: bool = True,
    max_scan_time_s: float | None = None,
    estimator: AnyEstimator = TISSUE_ESTIMATOR,
) -> Design:
    """Search for a mask with a higher η, and no more lines or scan time than the scan's own.

    Every echo of a train gets the same number of lines. The part of k-space that is acquired stays the same,
    and so does the calibration region of the scan's `Pattern`. This goes beyond the paper, which compares
    fixed patterns.

    Of a radial or spiral scan, or any `Trajectory`, each readout's angle is designed instead, by gradient.

    Args:
        scans: One scan, or several subjects with the same model, matrix and pattern.
        weights: The exponent of each parameter's η in the goal, such as {"T1": 1, "T2": 2}. By default all
            are equal.
        rebalance: Whether lines may move between kinds of shot, such as TIs, unless those are interleaved.
            Each keeps at least a quarter of its lines.
        effort: Scales the length of the search.
        key: A JAX key or an integer seed.
        on_progress: Called with the stages done and their total.
        compress: As in `evaluate`, by which the candidates are scored.
        max_scan_time_s: If the scan takes longer, its pattern's acceleration is raised first.
        estimator: Any of `compare_estimators`. η holds for "tissue" and "map". For another, the goal is its
            total error, and the search also varies the density, and any rank and weight that are not given.

    Returns:
        The binary, full-size mask or the trajectory, with its gain; or the scan's own, if nothing better was
        found.

    Warns:
        ResultWarning: For each entry of the result's `warnings`.
    """
    listed, notes = within_time(as_scans(scans, compress), max_scan_time_s)
    exponents = exponents_of(listed[0], weights)
    check_effort(effort)
    require_designable(listed[0])
    labelled_estimators([estimator])
    generator, is_bound = host_generator(key), isinstance(estimator, str) and estimator in ESTIMATORS
    with progress("Designing", on_progress=on_progress) as advance:
        start = score(listed, exponents)
        best = improve_pattern(listed, start, exponents, rebalance, effort, generator, advance)
        if not is_bound:
            designed, seed = (
                listed if best is start else [one.scan for one in best.evaluations],
                int(generator.integers(2**31)),
            )
            result = design_for_estimator(
                listed, designed, estimator, exponents, effort, seed, advance, notes
            )
    if is_bound:
        result = checked_design(start, best, exponents, notes)
    issue_warnings(result)
    return result


def require_designable(scan: Scan) -> None:
    if isinstance(scan.mask, Trajectory):
        require_round(scan.mask)
    elif not np.isin(scan.mask, (0, 1)).all():
        raise InputError(
            "Pattern design starts from a mask of 0 and 1, but this one has weights. Give a binary one."
        )


def improve_pattern(
    scans: list[Scan],
    start: Scored,
    exponents: Exponents,
    rebalance: bool,
    effort: float,
    generator: np.random.Generator,
    advance: Task,
) -> Scored:
    """The scans with the best mask that is found, or `start`."""
    first, model = scans[0], scans[0].model
    if isinstance(first.mask, Trajectory):
        steps = max(1, round(effort * STEPS_FOR_TURNS))
        _, turned = descend(scans, exponents, steps, generator, advance, turns=True)
        candidate = score([scan.replace(pattern=turned) for scan in scans], exponents)
        return candidate if candidate.beats(start) else start
    recipe, lines = first.pattern or Pattern(), _lines_at_no_cost(model, first.mask)
    # The tile stands for the uniform part of the recipe; its regions are applied afterwards.
    allowed, fixed = _regions(first.mask, first.pattern)
    density = lines / max(allowed.any(0).sum(), 1)
    if not recipe.is_uniform:
        density = np.full(len(lines), Pattern("halton", recipe.acceleration).mask(first.plane, 1).mean())
    if np.all(density == 1):
        return start
    spare_lines = lines - _lines_at_no_cost(model, fixed)
    free_places = _lines_at_no_cost(model, allowed | fixed) - lines
    tiled_area = np.sum(allowed & ~fixed, (1, 2)).max()
    subjects = sample_subjects(scans, generator)

    sizes, tiles = tile_sizes(first.plane, density[density > 0], _TILES), []
    for size in sizes:
        cells = size[0] * size[1]
        tile_lines = np.maximum(np.rint(density * cells).astype(int), density > 0)
        repeats = max(1, round(tiled_area / cells))
        shift, gain = np.zeros_like(tile_lines), 0.0
        if rebalance and not is_interleaved(model):
            room = room_in_tile(tile_lines, cells, spare_lines, free_places, repeats)
            shift, gain = best_shift(model, subjects, exponents, density, cells, room)
        mask, loss = _arranged_tile(scans, size, tile_lines + shift, exponents, effort, generator)
        tiles.append(_Tile(loss - gain, mask, lines + shift * repeats))
        advance(len(tiles), len(sizes) + 1)

    best = start
    for tile in sorted(tiles, key=lambda tile: tile.loss)[:_EVALUATED]:
        mask = full_size_mask(tile.mask, allowed, fixed, tile.lines, generator)
        candidate = score([scan.replace(pattern=mask) for scan in scans], exponents)
        if candidate.beats(start) and candidate.value > best.value:
            best = candidate
    advance(len(sizes) + 1, len(sizes) + 1)
    return best


def _arranged_tile(
    scans: list[Scan],
    size: tuple[int, int],
    lines: Int[np.ndarray, " Q"],
    exponents: Exponents,
    effort: float,
    generator: np.random.Generator,
) -> tuple[Bool[np.ndarray, "Q t1 t2"], float]:
    """A tile with so many lines of each contrast, placed to alias least; and its predicted loss."""
    cells = size[0] * size[1]
    density: Float[np.ndarray, " Q"] = lines / cells
    energy = sum_of_terms(pair_energy(scan, size, density, exponents, generator) for scan in scans)
    contrast_of = np.repeat(np.arange(len(lines)), lines)
    cell_of = np.concatenate([generator.permutation(cells)[:count] for count in lines])
    steps, key = np.asarray(len(cell_of) + round(effort * _STEPS)), jax.random.key(generator.integers(2**31))
    cell_of = np.asarray(search_tile(energy, contrast_of, cell_of, key, steps))
    mask = np.zeros((len(lines), cells), bool)
    mask[contrast_of, cell_of] = True
    return mask.reshape(-1, *size), tile_loss(energy, contrast_of, cell_of)


def _lines_at_no_cost(model: SignalModel, mask: np.ndarray) -> Int[np.ndarray, " Q"]:
    """For each contrast, the lines of the fullest one in its shot. Taking that many costs no time."""
    lines = np.sum(mask, (1, 2), dtype=int)
    for shot, most in zip(model.shots(), fullest_lines(model, lines), strict=True):
        lines[list(shot.contrasts)] = most
    return lines


def _regions(mask: np.ndarray, pattern: Pattern | None) -> tuple[Mask, Mask]:
    """Where the recipe allows the tile's lines, and the lines that it fixes."""
    # A mask of the user's own has no recipe, and keeps the resolution that it has.
    filled, recipe = None if pattern else beyond_the_lines(mask), pattern or Pattern()
    extent = recipe.extent((mask.shape[1], mask.shape[2])) if filled is None else ~filled
    allowed = np.repeat(extent[None], len(mask), 0)
    fixed = np.zeros(mask.shape, bool)
    if recipe.calibration:
        fixed = with_calibration(fixed, recipe.calibration, recipe.calibration_contrast)
        if recipe.calibration_contrast is not None:
            allowed[recipe.calibration_contrast] = False
    return allowed, fixed
