"""Different sequences on equal terms: one proton density, one voxel size, and each readout's own noise."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike, Complex

from ...checks import require_positive
from ...errors import Caveat, InputError, Status
from ...inference.prior import PRIOR_SHARE, Prior
from ...report import Record, Report, Table, duration, issue_warnings, percent, reused_lines
from ...runtime.progress import progress
from ...sampling.kinds import as_sampling
from ...sampling.patterns.recipe import Pattern
from ...sampling.patterns.sizes import VoxelSize
from ..scan.dwell import trajectory_notes
from ..scan.mismatch import Mismatch
from ..scan.noise_level import NoiseLevel
from ..scan.reference import Reference
from ..scan.scan import Scan, readout_of
from ..scan.tissue import Tissue
from .budget import error_budget, mean_errors
from .equal_terms import Models, candidates_of, equal_terms, truths_for, unused_blocks_notes
from .evaluation import DEFAULT_TOLERANCE
from .finished_rows import FinishedRows, Rows
from .full_size import check_at_full_size, sampled_slices
from .grid import scan_on


@dataclasses.dataclass(frozen=True, repr=False)
class SequenceComparison(Report):
    """The precision of several sequences, as `compare_sequences` returns it.

    Attributes:
        rows: For each sequence: its label under "sequence"; "readout_ms", "sigma", "acceleration" and
            "scan_time_s"; "eta", "eta_interval", "cv", "sd", "mismatch" and "budget" as in `Evaluation`, at
            full size; and "is_sound", which is False if it did not converge or rests on the prior. One that
            did not converge has NaN for η, the CVs and the SDs.
        warnings: Why a row may not hold, or is missing. `status` has their kinds.
        scans: By label, each sequence's scan on those equal terms, as for `compare_estimators`.
    """

    rows: tuple[Record, ...]
    warnings: tuple[str, ...]
    _reused: int = 0
    scans: dict[str, Scan] = dataclasses.field(default_factory=dict, compare=False)
    _noise: str = ""

    @property
    def best(self) -> dict[str, str]:
        """For each parameter with a CV, the label of the sound sequence with the highest η."""
        sound = [row for row in self.rows if row["is_sound"]]
        return {
            name: max(sound, key=lambda row: row["eta"].get(name, 0))["sequence"]
            for name in dict.fromkeys(name for row in sound for name in row["eta"])
        }

    def _numbers(self) -> Record:
        return {"results": list(self.rows), "best": self.best, "reused": self._reused}

    def _heading(self) -> list[str]:
        winners = ", ".join(f"{label} for {name}" for name, label in self.best.items())
        return [
            "Sequences compared at full size, at one proton density and voxel size",
            *[f"Noise: {self._noise}"] * bool(self._noise),
            *reused_lines(self._reused),
            *[f"The most efficient: {winners}"] * bool(winners),
        ]

    def _tables(self) -> list[Table]:
        names = list(dict.fromkeys(name for row in self.rows for name in row["eta"]))
        header = ["sequence", "readout (ms)", "R", "time (min)"]
        header += [*(f"η {name} (1/s)" for name in names), *(f"CV {name}" for name in names), ""]
        precision: list[list[object]] = [
            [
                *(row["sequence"], f"{row['readout_ms']:.1f}", f"{row['acceleration']:.3g}"),
                f"{row['scan_time_s'] / 60:.1f}",
                *(row["eta"].get(name) for name in names),
                *(percent(row["cv"].get(name)) for name in names),
                "" if row["is_sound"] else "*",
            ]
            for row in self.rows
        ]
        errors: list[list[object]] = [["sequence", "mismatch"]]
        errors[0] += [title for name in names for title in (f"error of {name}", "total")]
        for row in self.rows:
            for label, by_name in row["budget"].items():
                errors.append([row["sequence"], label])
                for one in map(by_name.get, names):
                    errors[-1] += [f"{one['mean']:+.2%}", percent(one["total"])] if one else [None, None]
        return [[header, *precision], *([errors] if errors[1:] else [])]


def compare_sequences(
    models: Models,
    tissue: Tissue,
    coils: Complex[ArrayLike, "*FE C N1 N2"],
    pattern: Pattern | None = None,
    *,
    scan_time_s: float | None = None,
    snr: float | None = None,
    sigma: float | None = None,
    noise_covariance: Complex[ArrayLike, "C C"] | None = None,
    readout_ms: Mapping[str, float] | None = None,
    known: Mapping[str, ArrayLike] | None = None,
    known_sd: Mapping[str, float] | None = None,
    mismatch: Mismatch | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    voxel_mm: VoxelSize = None,
    compress: bool = True,
    finished: Rows = None,
    blocks: str | None = None,
    image_snr: float | None = None,
    reference: Reference | None = None,
    noise_correlation: Complex[ArrayLike, "C C"] | None = None,
    slices: int | None = None,
) -> SequenceComparison:
    """Rank sequences on equal terms, undersampled and with these coils.

    All see the same proton density on the same matrix. Where a model leaves saturation or decay to its
    apparent M0, as FSE does, that factor is worked out from the tissue's maps and put back. The noise SD
    falls with the root of the readout's duration, which is the longest that fits each sequence's timing.

    Args:
        models: Models or the names of presets; or by label, models and what `io.read_pulseq` returns. A
            file keeps its own sampling and time.
        tissue: With the proton density as its M0, and with maps of T1 and T2.
        coils: ([FE,] C, N1, N2).
        pattern: The recipe for all. By default Halton 8×4.
        scan_time_s: Give each sequence the acceleration at which it takes this long, in place of the
            pattern's own. One that has time to spare is sampled fully and averaged.
        snr: That of a fully sampled image of the proton density itself, with a readout of 5 ms: its RMS in
            the ROI, over the noise SD of its real part. By default 500.
        sigma: Instead, the noise SD of a sample in such a readout.
        noise_covariance: As in `Scan`, for such a readout.
        readout_ms: The true duration of some sequences' readouts, by label.
        known: As in `Scan`, for each sequence that has the parameter.
        known_sd: Likewise.
        mismatch: As in `evaluate`. An inversion's efficiency is left out for a sequence without one.
        tolerance: As in `evaluate`.
        voxel_mm: As in `Scan`.
        compress: As in `evaluate`.
        finished: As in `compare`.
        blocks: As in `Scan`, for each sequence that has blocks.
        image_snr: As in `Scan`. For a Cartesian pattern it is the same as `snr`.
        reference: Instead, a scan of yours, as in `Scan`.
        noise_correlation: As in `Scan`.
        slices: As in `Scan`.

    Returns:
        A row for each sequence. Print it for a table.

    Warns:
        ResultWarning: For each entry of the result's `warnings`.
    """
    candidates = candidates_of(models, readout_ms, known)
    for label, one in candidates.items():
        if one.file and slices:
            raise InputError(f"{label} states its own slices. Leave out slices, or compare with plan.")
        if one.file:
            one.file.check(tissue.shape, label)
    if scan_time_s is not None:
        require_positive("scan_time_s", scan_time_s)
    if missing := [name for name in ("T1", "T2") if name not in tissue.maps]:
        raise InputError(
            f"Sequences are compared on one tissue, which needs a map of {' and '.join(missing)}."
        )
    pattern = pattern or (Pattern("halton", 4) if slices else Pattern())
    level = NoiseLevel(snr, sigma, image_snr, reference, None, noise_covariance, noise_correlation)
    terms, notes = equal_terms(tissue, coils, pattern, level, voxel_mm, slices)
    terms = dataclasses.replace(terms, known=known, known_sd=known_sd, blocks=blocks, compress=compress)
    notes += unused_blocks_notes(candidates, blocks)

    scans: dict[str, Scan] = {}
    rows, kept = [], FinishedRows(finished)
    with progress("Comparing", len(candidates)) as advance:
        for done, (label, one) in enumerate(candidates.items()):
            advance.description = f"Comparing {label}"
            advance(done, len(candidates))
            if one.file and scan_time_s is not None:
                notes.append(f"{label} keeps the time of its file, {duration(one.file.scan_time_s)}.")
            if (scan := terms.scan(one, pattern, scan_time_s)) is None:
                notes.append(
                    f"{label} is left out: no acceleration makes it take {duration(scan_time_s or 0)}."
                )
                continue
            names = {"sequence": label, "readout_ms": readout_of(scan)}
            scans[label], truths = scan, truths_for(scan, mismatch)
            key = kept.key(names, scan, list(truths), *truths.values(), tolerance)
            rows.append(kept.row(key, functools.partial(_row, names, scan, truths, tolerance)))
            notes += [Caveat(f"{label}: {text}", text.status) for text in rows[-1].pop("warnings")]
    if not rows:
        raise InputError("No sequence fits into the scan time. Allow more, or use a Halton pattern.")
    result = SequenceComparison(tuple(rows), tuple(notes), kept.reused, scans, terms.noise)
    issue_warnings(result)
    return result


def resting_on_prior(scan: Scan, cv: Mapping[str, float]) -> list[str]:
    """The parameters that the data hardly determine, at these CVs."""
    prior_variance: dict[str, float] = scan.roles.named(np.asarray(Prior.default(scan.model, 1.0).variance))
    return [name for name, own in cv.items() if own**2 > PRIOR_SHARE * prior_variance[name]]


def _row(names: Record, scan: Scan, truths: Mapping[str, Scan], tolerance: float) -> Record:
    whole = scan_on(scan, "full")
    figures = check_at_full_size(whole, tolerance, 0)
    budget = error_budget(sampled_slices(whole), truths, figures["cv"] | figures["sd"])
    doubts = [text for text in budget.warnings if isinstance(text, Caveat)]
    doubts += map(Caveat, [*trajectory_notes(scan.mask, scan.model), *scan._level.readout_notes(scan.model)])
    if not figures["converged"]:
        text = "The solves did not converge, so it has no η and no CV. The samples hardly determine its maps."
        doubts.append(Caveat(text, Status.NOT_CONVERGED))
    if leaning := resting_on_prior(scan, figures["cv"]):
        text = f"{' and '.join(leaning)} would rest on the prior. Allow more time, or raise the SNR."
        doubts.append(Caveat(text, Status.RESTS_ON_PRIOR))
    row = names | {
        "sigma": scan.sigma,
        "acceleration": float(as_sampling(scan.mask).acceleration),
        "scan_time_s": whole.scan_time_s,
    }
    row |= {name: figures[name] for name in ("eta", "eta_interval", "cv", "sd", "compression")}
    row |= {"mismatch": mean_errors(budget.errors), "budget": budget.errors}
    return row | {"is_sound": figures["converged"] and not leaning, "warnings": doubts}
