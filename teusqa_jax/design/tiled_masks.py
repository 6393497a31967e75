"""Masks of little aliasing: arrange the lines of a small tile, and repeat it over the matrix."""

import copy
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from ..linalg.voxelwise import sum_of_terms
from ..models.base import SignalModel
from ..models.interleaving import interleaving
from ..models.timing import fullest_lines, is_interleaved
from ..runtime.progress import Task
from ..sampling.patterns.lattice import Mask
from ..sampling.patterns.recipe import Pattern
from ..sampling.patterns.regions import with_calibration
from ..sampling.reach import beyond_the_lines
from ..workflows.scan.scan import Scan, by_slice
from ..workflows.scan.tissue import Tissue
from .balance import best_shift, room_in_tile
from .goal import Exponents
from .pair_energy import pair_energy, tile_loss
from .quick_eta import sample_subjects
from .tabu_search import search_tile
from .tiling import full_size_mask, tile_sizes

# Those of the search at an effort of 1, for each tile.
_STEPS = 20_000
TILES = 4
# The pair energy is only of second order, so more than its favourite is evaluated.
_EVALUATED = 2


class _Tile(NamedTuple):
    """`loss` is that of ln η, as predicted; `lines` are those that the full-size mask is to have."""

    loss: float
    mask: Bool[np.ndarray, "Q t1 t2"]
    lines: Int[np.ndarray, " Q"]


def tiled_masks(
    scans: list[Scan],
    exponents: Exponents,
    rebalance: bool,
    effort: float,
    generator: np.random.Generator,
    advance: Task,
    basis: Inexact[np.ndarray, "Q K"] | None = None,
) -> list[Mask]:
    """The most promising ones, for the bound or for a pipeline with this basis."""
    passes, scans = (
        interleaving(scans[0].model, scans[0].slices or 1).concatenations,
        list(map(_by_column, scans)),
    )
    first, model = scans[0], scans[0].model
    recipe, lines = first.pattern or Pattern(), _lines_at_no_cost(model, first.mask)
    # The tile stands for the uniform part of the recipe; its regions are applied afterwards.
    allowed, fixed = regions_of(first.mask, first.pattern)
    density = lines / max(allowed.any(0).sum(), 1)
    if not recipe.is_uniform:
        density = np.full(len(lines), Pattern("halton", recipe.acceleration).mask(first.plane, 1).mean())
    if np.all(density == 1):
        return []
    spare_lines = lines - _lines_at_no_cost(model, fixed)
    free_places = _lines_at_no_cost(model, allowed | fixed) - lines
    tiled_area = np.sum(allowed & ~fixed, (1, 2)).max()
    subjects = sample_subjects(scans, generator)

    sizes, tiles = tile_sizes(first.plane, density[density > 0], TILES), []
    for size in sizes:
        cells = size[0] * size[1]
        tile_lines = np.maximum(np.rint(density * cells).astype(int), density > 0)
        repeats = max(1, round(tiled_area / cells))
        shift, gain = np.zeros_like(tile_lines), 0.0
        if rebalance and not is_interleaved(model):
            room = room_in_tile(tile_lines, cells, spare_lines, free_places, repeats)
            shift, gain = best_shift(model, subjects, exponents, density, cells, room, passes)
        mask, loss = _arranged_tile(scans, size, tile_lines + shift, exponents, effort, generator, basis)
        tiles.append(_Tile(loss - gain, mask, lines + shift * repeats))
        advance(len(tiles), len(sizes) + 1)

    promising = sorted(tiles, key=lambda tile: tile.loss)[:_EVALUATED]
    return [full_size_mask(tile.mask, allowed, fixed, tile.lines, generator) for tile in promising]


def _by_column(scan: Scan) -> Scan:
    """Of a multi-slice scan, each line of voxels along the phase axis as a plane (N, 1): only those alias."""
    if not scan.slices:
        return scan

    def columns(maps: np.ndarray) -> np.ndarray:
        return by_slice(scan, maps, scan._phase_plane)

    changed = copy.copy(scan)
    changed.mask, changed.slices, changed.prior = scan.lines, None, scan.prior.select(columns)
    changed.theta, changed.roi = columns(scan.theta), columns(scan.roi)
    changed.coils = np.moveaxis(columns(np.moveaxis(scan.coils, -3, -1)), -1, 1)
    changed.tissue = Tissue(columns(scan.tissue.m0), changed.roi)
    return changed


def _arranged_tile(
    scans: list[Scan],
    size: tuple[int, int],
    lines: Int[np.ndarray, " Q"],
    exponents: Exponents,
    effort: float,
    generator: np.random.Generator,
    basis: Inexact[np.ndarray, "Q K"] | None,
) -> tuple[Bool[np.ndarray, "Q t1 t2"], float]:
    """A tile with so many lines of each contrast, placed to alias least; and its predicted loss."""
    cells = size[0] * size[1]
    density: Float[np.ndarray, " Q"] = lines / cells
    energy = sum_of_terms(pair_energy(scan, size, density, exponents, generator, basis) for scan in scans)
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


def regions_of(mask: np.ndarray, pattern: Pattern | None) -> tuple[Mask, Mask]:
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
