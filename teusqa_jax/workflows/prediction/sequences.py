"""Different sequences on equal terms: one proton density, one voxel size, and each readout's own noise."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import ArrayLike, Complex

from ...checks import require_choice, require_positive
from ...errors import Caveat, InputError, Status
from ...inference.prior import PRIOR_SHARE, Prior
from ...models.base import SignalModel
from ...models.parameter import T1, T2, T2_STAR
from ...models.per_pulse import has_blocks
from ...models.pulses import possible_parameters
from ...models.readout import REFERENCE_READOUT_MS
from ...models.registry import preset
from ...models.simple import Image
from ...models.subset import Subset
from ...models.timing import cartesian_readout_ms
from ...report import Record, Report, Table, duration, issue_warnings, percent, reused_lines
from ...runtime.progress import progress
from ...sampling.kinds import as_sampling
from ...sampling.patterns.recipe import Pattern
from ...sampling.patterns.sizes import VoxelSize
from ..scan.duration import sampling_within
from ..scan.dwell import trajectory_notes
from ..scan.mismatch import Mismatch, true_scans
from ..scan.scan import PatternOrSampling, Scan, blocks_notes, with_compress
from ..scan.sequence_file import SequenceFile
from ..scan.tissue import Tissue
from .budget import error_budget, mean_errors
from .evaluation import DEFAULT_TOLERANCE
from .finished_rows import FinishedRows, Rows
from .full_size import check_at_full_size, sampled_slices
from .grid import scan_on

# Of the proton density itself. An image at a flip angle of 5° then has about 40.
DEFAULT_SNR = 500.0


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
    models: Mapping[str, SignalModel | SequenceFile] | Iterable[str | SignalModel],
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

    Returns:
        A row for each sequence. Print it for a table.

    Warns:
        ResultWarning: For each entry of the result's `warnings`.
    """
    labelled, readouts = _labelled(models), dict(readout_ms or {})
    files = {
        label: one
        for label, one in (models.items() if isinstance(models, Mapping) else ())
        if isinstance(one, SequenceFile)
    }
    for label, file in files.items():
        file.check(tissue.shape, label)
    for label, length in readouts.items():
        require_choice("sequence", label, labelled)
        require_positive("readout_ms", length)
    for name in known or ():
        require_choice("parameter", name, {n for m in labelled.values() for n in possible_parameters(m)})
    if scan_time_s is not None:
        require_positive("scan_time_s", scan_time_s)
    if snr is None and sigma is None and noise_covariance is None:
        snr = DEFAULT_SNR
    everything, maps = Pattern("regular", 1), _relaxation_maps(tissue)
    if snr is not None and sigma is None:
        require_positive("snr", snr)
        white = Scan(
            Image(), Tissue(tissue.m0), coils, everything, sigma=1, noise_covariance=noise_covariance
        ).coils
        image = np.abs(np.nan_to_num(tissue.m0)) * np.linalg.norm(white, axis=-3)
        sigma = float(np.sqrt(np.mean(image[tissue.roi != 0] ** 2))) / snr
        snr = None
    noise: Record = {"snr": snr, "sigma": sigma, "noise_covariance": noise_covariance}
    reference = Scan(Image(), Tissue(tissue.m0), coils, everything, **noise)

    scans: dict[str, Scan] = {}
    rows, notes, kept = [], list(reference.warnings), FinishedRows(finished)
    if not (files or any(map(has_blocks, labelled.values()))):
        notes += blocks_notes(next(iter(labelled.values())), blocks)
    with progress("Comparing", len(labelled)) as advance:
        for done, (label, model) in enumerate(labelled.items()):
            advance.description = f"Comparing {label}"
            advance(done, len(labelled))
            sampling: PatternOrSampling | None = files[label].mask if label in files else pattern or Pattern()
            if label not in files and scan_time_s is not None:
                sampling = sampling_within(scan_time_s, model, pattern or Pattern(), reference)
            if label in files and scan_time_s is not None:
                notes.append(f"{label} keeps the time of its file, {duration(files[label].scan_time_s)}.")
            if sampling is None:
                notes.append(
                    f"{label} is left out: no acceleration makes it take {duration(scan_time_s or 0)}."
                )
                continue
            usual_ms = cartesian_readout_ms(model)
            readout = sigma_ms = readouts.get(label) or usual_ms
            if isinstance(sampling, Pattern) and sampling.is_trajectory:
                # A trajectory's weights follow its own readout.
                readout, sigma_ms = readouts.get(label) or sampling.readout_ms or usual_ms, usual_ms
                sampling = dataclasses.replace(sampling, readout_ms=readout)
            scan = Scan(
                model,
                tissue.replace(m0=tissue.m0 * model.m0_per_proton_density(maps)),
                reference.coils,
                sampling,
                sigma=reference.sigma * math.sqrt(REFERENCE_READOUT_MS / sigma_ms),
                known=_for(model, known),
                known_sd=_for(model, known_sd),
                voxel_mm=voxel_mm,
                blocks=blocks if has_blocks(model) else None,
            )
            wrong = {
                n: value
                for n, value in (mismatch or {}).items()
                if n not in ("inversion", "blocks") or _has(model, n)
            }
            scan, names = with_compress(scan, compress), {"sequence": label, "readout_ms": readout}
            scans[label], truths = scan, true_scans(scan, wrong)
            key = kept.key(names, scan, list(truths), *truths.values(), tolerance)
            rows.append(kept.row(key, functools.partial(_row, names, scan, truths, tolerance)))
            notes += [Caveat(f"{label}: {text}", text.status) for text in rows[-1].pop("warnings")]
    if not rows:
        raise InputError("No sequence fits into the scan time. Allow more, or use a Halton pattern.")
    result = SequenceComparison(tuple(rows), tuple(notes), kept.reused, scans)
    issue_warnings(result)
    return result


def _labelled(
    models: Mapping[str, SignalModel | SequenceFile] | Iterable[str | SignalModel],
) -> dict[str, SignalModel]:
    if isinstance(models, Mapping):
        pairs = [
            (label, one.model if isinstance(one, SequenceFile) else one) for label, one in models.items()
        ]
    else:
        pairs = [(one, preset(one)) if isinstance(one, str) else (type(one).__name__, one) for one in models]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise InputError("Give at least one sequence, and each a label of its own: {'label': model, …}.")
    return dict(pairs)


def _relaxation_maps(tissue: Tissue) -> dict[str, np.ndarray]:
    """The tissue's maps, with typical values for relaxation times that are not valid."""
    if missing := [p.name for p in (T1, T2) if p.name not in tissue.maps]:
        raise InputError(
            f"Sequences are compared on one tissue, which needs a map of {' and '.join(missing)}."
        )
    return tissue.maps | {
        p.name: np.where(np.isnan(p.to_theta(tissue.maps[p.name])), p.typical, tissue.maps[p.name])
        for p in (T1, T2, T2_STAR)
        if p.name in tissue.maps
    }


def _has(model: SignalModel, name: str) -> bool:
    """Whether the signal depends on this parameter."""
    played = model.model if isinstance(model, Subset) else model
    of_its_pulses = {"B1": hasattr(played, "pulses"), "inversion": getattr(played, "has_inversion", False)}
    of_its_pulses["blocks"] = has_blocks(model)
    return name in (*model.names, *model._open_tissue) or of_its_pulses.get(name, False)


def _for(model: SignalModel, by_name: Mapping | None) -> dict:
    return {name: value for name, value in (by_name or {}).items() if _has(model, name)}


def _row(names: Record, scan: Scan, truths: Mapping[str, Scan], tolerance: float) -> Record:
    whole = scan_on(scan, "full")
    figures = check_at_full_size(whole, tolerance, 0)
    budget = error_budget(sampled_slices(whole), truths, figures["cv"] | figures["sd"])
    doubts = [text for text in budget.warnings if isinstance(text, Caveat)]
    doubts += map(Caveat, trajectory_notes(scan.mask, scan.model))
    if not figures["converged"]:
        text = "The solves did not converge, so it has no η and no CV. The samples hardly determine its maps."
        doubts.append(Caveat(text, Status.NOT_CONVERGED))
    prior_variance: dict[str, float] = scan.roles.named(np.asarray(Prior.default(scan.model, 1.0).variance))
    if leaning := [name for name, cv in figures["cv"].items() if cv**2 > PRIOR_SHARE * prior_variance[name]]:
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
