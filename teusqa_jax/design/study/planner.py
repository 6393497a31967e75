"""From candidates, a time, a voxel size and a target to the protocol that a study should use."""

import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike, Complex

from ...checks import (
    require_choice,
    require_count,
    require_finite,
    require_number,
    require_positive,
    shape_text,
)
from ...errors import Caveat, InputError, status_of
from ...models.interleaving import MAX_SLICES
from ...report import Record, issue_warnings
from ...runtime.progress import progress
from ...sampling.patterns.recipe import Pattern
from ...sampling.patterns.sizes import VoxelSize, voxel_sides
from ...workflows.prediction.equal_terms import (
    Models,
    candidates_of,
    unused_blocks_notes,
)
from ...workflows.scan.mismatch import Mismatch
from ...workflows.scan.noise_level import NoiseLevel
from ...workflows.scan.reference import Reference
from ...workflows.scan.resampling import matrix_for
from ...workflows.scan.tissue import Tissue, region_mask, region_name
from ..goal import check_effort
from .assumptions import assumptions_of
from .outcome import Goal
from .power import Spread, Study, check_sizes
from .result import Plan, Question
from .rows import Entry, Reporting
from .search import DESIGNS, Search
from .subject import Grid, Subject


def plan(
    candidates: Models,
    tissue: Tissue,
    coils: Complex[ArrayLike, "*FE C M1 M2"],
    *,
    voxel_mm: VoxelSize,
    scan_time_s: float,
    target_error: Mapping[str, float] | None = None,
    reference: Reference | None = None,
    image_snr: float | None = None,
    effect: Mapping[str, float] | None = None,
    between_subjects: Spread = None,
    between_visits: Spread = None,
    power: float = 0.8,
    significance: float = 0.05,
    region: str | int | None = None,
    region_ml: float | None = None,
    pattern: Pattern | None = None,
    slices: int | None = None,
    design: str | None = None,
    effort: float = 1.0,
    tissue_voxel_mm: VoxelSize = None,
    noise_correlation: Complex[ArrayLike, "C C"] | None = None,
    readout_ms: Mapping[str, float] | None = None,
    known: Mapping[str, ArrayLike] | None = None,
    known_sd: Mapping[str, float] | None = None,
    mismatch: Mismatch | None = None,
    blocks: str | None = None,
    compress: bool = True,
) -> Plan:
    """Find the protocol that meets a target of error in a given time, and the subjects that a study needs.

    Each candidate gets the densest sampling that fits the time. Its noise and systematic error are found at
    full size in a few planes, as in `compare_sequences`. If none meets the target, the time and the voxel
    size that would are searched for. `plots.write_report` makes a page of the result.

    Args:
        candidates: Models or the names of presets; or by label, models and what `io.read_pulseq` returns. A
            file keeps its own voxels, sampling and time.
        tissue: With the proton density as its M0. Its field of view is the scan's.
        coils: ([FE,] C, M1, M2), on the tissue's grid or on a coarser one over the same field of view.
        voxel_mm: The scan's: one size, or those along the tissue's axes.
        scan_time_s: The longest that it may take.
        target_error: The total error of a voxel, which must hold in each region, such as {"T1": 0.05}. For a
            parameter without a CV it is in the unit. Without a target the candidates are only ranked.
        reference: A scan of yours, which sets the noise. With neither this nor `image_snr`, only ratios hold,
            and no candidate is said to meet a target.
        image_snr: Instead, as in `Scan`, at `voxel_mm`.
        effect: The difference between two groups that a study is to find, in the units of `target_error`.
        between_subjects: The SD of a region's true mean between subjects: one fraction, or one by parameter.
        between_visits: That between two visits of one subject, beyond the noise. By default it is 0.
        power: The chance that the study finds the effect.
        significance: The level of its two-sided test.
        region: The name or the label of the one region that counts. By default all do.
        region_ml: The volume that the study averages over. By default a whole region.
        pattern: Halton, Random, radial or spiral, with any options. Its acceleration does not matter.
        slices: As in `Scan`. They lie around the tissue's centre.
        design: Also design each candidate's "pattern", "sequence" or "both". That takes much longer.
        effort: Scales the length of those searches.
        tissue_voxel_mm: The size of the tissue's own voxels, if that is not `voxel_mm`.
        noise_correlation: As in `Scan`. A noise covariance will do.
        readout_ms: As in `compare_sequences`.
        known: Likewise, with maps on the tissue's grid.
        known_sd: Likewise.
        mismatch: Likewise. If the tissue has a map of B1 that is neither known nor estimated, that is the
            default. Give {} for none.
        blocks: As in `Scan`.
        compress: As in `evaluate`.

    Returns:
        The answer, with each candidate's errors by region. Print it for tables.

    Warns:
        ResultWarning: For each entry of the result's `warnings`.
    """
    listed = candidates_of(candidates, readout_ms, known)
    require_positive("scan_time_s", scan_time_s)
    if design is not None:
        require_choice("design", design, DESIGNS)
    check_effort(effort)
    if region_ml is not None:
        require_number("region_ml", region_ml, 1e-6, 1e5)
    level = NoiseLevel(image_snr=image_snr, reference=reference, correlation=noise_correlation)
    parameters = {
        p.name: p
        for one in listed.values()
        for p in one.model.parameters
        if not (p.nuisance or p.name in (known or ()))
    }
    if not (has_cv := {name: p.log for name, p in parameters.items()}):
        raise InputError("No candidate maps a parameter. Give sequences such as qalas or mp2rage.")
    study = Study(effect or {}, between_subjects, between_visits, power, significance)
    study.check(has_cv)
    check_sizes("target_error", target_error or {}, has_cv)
    goal = Goal(
        target_error or dict.fromkeys(effect or [name for name in has_cv if has_cv[name]] or has_cv, 1.0),
        tuple(np.unique(tissue.roi[region_mask(tissue, region)]).astype(int).tolist()),
        bool(target_error) and level.is_physical,
    )
    _check_coils(coils, tissue)
    sides = voxel_sides(voxel_mm, tissue.shape[-2:])
    own_sides = sides if tissue_voxel_mm is None else voxel_sides(tissue_voxel_mm, tissue.shape[-2:])
    grid = _grid(tissue, own_sides, sides, slices)
    if mismatch is None:
        is_open = "B1" not in (known or ()) and not any("B1" in one.model.names for one in listed.values())
        mismatch = {"B1": tissue.maps["B1"]} if is_open and "B1" in tissue.maps else {}
    subject = Subject(tissue, coils, own_sides, level, known or {}, known_sd, mismatch, blocks, compress)
    pattern = pattern or Pattern()

    how = Reporting(study, region_ml, level.is_physical, scan_time_s, sides)
    with progress("Finding the noise level"):
        subject, noise, notes = subject.calibrated(grid, pattern)
        search = Search(subject, subject.planes(grid), pattern, scan_time_s, goal)
    with progress("Planning", len(listed) + 1) as advance:
        entries: list[Entry] = []
        for done, (label, candidate) in enumerate(listed.items(), 1):
            advance.description = f"Planning {label}"
            with progress(label, 2 if design else 1) as advance_one:
                entries.append(search.entry(label, candidate, how))
                advance_one(1, 2 if design else 1)
                entries += search.designed(entries[-1], design, effort, how, notes) if design else []
            advance(done, len(listed) + 1)
        entries.sort(key=lambda entry: entry.rank)
        advance.description = "Searching for the time and the voxel size that would do"
        remedy = search.remedy(entries) if goal.is_absolute and not entries[0].row["meets"] else None
    notes += unused_blocks_notes(listed, blocks)
    notes += [Caveat(f"{one.label}: {text}", status_of([text])) for one in entries for text in one.warnings]
    is_stacked = slices or pattern.is_trajectory
    result = Plan(
        rows=_rows(entries, goal.is_absolute),
        remedy=remedy,
        assumptions=assumptions_of(subject, search.planes, noise, how),
        warnings=tuple(notes),
        scans={entry.label: entry.outcome.scan for entry in entries if entry.outcome},
        maps={entry.label: entry.maps[1] for entry in entries if entry.maps},
        _true_maps={entry.label: entry.maps[0] for entry in entries if entry.maps},
        _question=Question(
            targets=target_error or {},
            parameters=parameters,
            regions=tuple(region_name(tissue, label) for label in goal.labels),
            voxel_mm=(*sides[1:], sides[0]) if is_stacked else sides,
            noise=noise,
            how=how,
            has_known_sd=bool(known_sd),
        ),
        _sources=tissue._origin.sources if tissue._origin else (),
    )
    issue_warnings(result)
    return result


def _check_coils(coils: ArrayLike, tissue: Tissue) -> None:
    shape = np.shape(coils)
    if len(shape) != len(tissue.shape) + 1 or np.any(np.greater(shape[:-3] + shape[-2:], tissue.shape)):
        raise InputError(
            f"The coils are {shape_text(shape)}, and the tissue {shape_text(tissue.shape)}. Give them as "
            "([FE,] C, N1, N2), on its grid or a coarser one."
        )
    require_finite("The coil array", coils)


def _grid(tissue: Tissue, own_sides: tuple[float, ...], sides: tuple[float, ...], slices: int | None) -> Grid:
    depth, *plane = matrix_for(np.multiply((1, *tissue.shape)[-3:], own_sides), sides)
    if slices is not None:
        require_count("slices", slices, maximum=MAX_SLICES)
    return Grid((slices or (depth if len(tissue.shape) == 3 else 1), *plane), sides, slices)


def _rows(entries: list[Entry], is_absolute: bool) -> tuple[Record, ...]:
    """Without a target to go by, errors are relative to those of the first."""
    rows = [entry.row for entry in entries]
    unit = 1 if is_absolute else rows[0].get("relative_error", 1) or math.inf
    return tuple(
        row | {"relative_error": row["relative_error"] / unit} if "relative_error" in row else row
        for row in rows
    )
