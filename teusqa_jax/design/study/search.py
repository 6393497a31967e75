"""A question's scans: each candidate's own, its designed one, and those with more time or larger voxels."""

import dataclasses
import math
import warnings
from collections.abc import Sequence

import equinox as eqx
import numpy as np

from ...errors import Caveat, InputError, ResultWarning, Status
from ...models.base import SignalModel
from ...models.pulses import PulsedModel
from ...report import Record
from ...runtime.progress import progress
from ...sampling.patterns.recipe import Pattern
from ...workflows.prediction.equal_terms import Candidate, mismatch_for
from ...workflows.scan.mismatch import Mismatch
from ...workflows.scan.scan import PatternOrSampling, Scan, scanned_sides_mm
from ..pattern import design_pattern
from ..sequence import design_sequence
from .judging import confirmed, judged
from .outcome import Goal, Outcome
from .remedies import Scale, least_that_meets, to_two_digits
from .rows import Entry, Reporting, entry_of
from .subject import Planes, Subject

DESIGNS = ("pattern", "sequence", "both")
_LONGEST_MINUTES, _COARSEST = 120, 6
# So many candidates get a search for the time and the voxel size that would do, until one has an answer.
_SEARCHED = 2


@dataclasses.dataclass(frozen=True)
class Search:
    """`planes` are those at the voxel size that was asked for."""

    subject: Subject
    planes: Planes
    pattern: Pattern
    seconds: float
    goal: Goal

    def entry(
        self, label: str, candidate: Candidate, how: Reporting, sampling: PatternOrSampling | None = None
    ) -> Entry:
        planes = self.subject.planes(self.planes.grid.of_file(candidate)) if candidate.file else self.planes
        with progress("Candidate", 2) as advance:
            outcome = self.outcome(candidate, planes, self.seconds, sampling)
            advance(1, 2)
            return entry_of(label, candidate, outcome and confirmed(outcome), planes, how)

    def designed(
        self, start: Entry, what: str, effort: float, how: Reporting, notes: list[str]
    ) -> list[Entry]:
        """The entry of its design; or else a reason in `notes`."""
        if start.candidate.file or not (start.outcome and start.outcome.is_sound) or start.outcome.missing:
            why = "it is a sequence file" if start.candidate.file else start.row["verdict"]
            notes.append(f"{start.label} is not designed: {why}.")
            return []
        try:
            found = self._design(start.candidate, what, effort)
        except InputError as refusal:
            # The other candidates' work must not be lost with it.
            notes.append(f"{start.label} is not designed. {refusal}")
            return []
        if found is None:
            notes.append(Caveat(f"{start.label}: no design was found that is better.", Status.NO_GAIN))
            return []
        entry = self.entry(f"{start.label}, designed", found[0], how, found[1])
        return [entry._replace(row=entry.row | {"is_designed": True}, warnings=(*found[2], *entry.warnings))]

    def outcome(
        self, candidate: Candidate, planes: Planes, seconds: float, sampling: PatternOrSampling | None = None
    ) -> Outcome | None:
        """None if no acceleration makes it fit the time."""
        scan = planes.terms.scan(candidate, self.pattern if sampling is None else sampling, seconds)
        return judged(scan, planes.mismatch, self.goal) if scan else None

    def _design(
        self, candidate: Candidate, what: str, effort: float
    ) -> tuple[Candidate, PatternOrSampling | None, list[str]] | None:
        """Designed on one plane, and with the design's warnings. None if that found nothing better."""
        planes = self.subject.planes(self.planes.grid, 1)
        if (scan := planes.terms.scan(candidate, self.pattern, self.seconds)) is None:
            return None
        mapped = {p.name for _, p in scan.roles.reported}
        search: Record = {"effort": effort, "compress": self.subject.compress}
        search["weights"] = {name: 1.0 for name in self.goal.targets if name in mapped} or None
        designs, sampling = [], None
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            if what != "pattern" and scan.model.default_bounds():
                designs.append(
                    design_sequence(
                        scan,
                        mismatch=_without_maps(scan, planes.mismatch),
                        max_scan_time_s=self.seconds,
                        **search,
                    )
                )
                candidate = candidate._replace(model=_with_settings_of(designs[-1].model, candidate.model))
                scan = planes.terms.scan(candidate, self.pattern, self.seconds)
            # With time to spare, all lines are read, and there is no pattern to design.
            if what != "sequence" and scan and scan.pattern:
                designs.append(design_pattern(scan, **search))
                sampling = designs[-1].mask
        gains = [one for one in designs if Status.NO_GAIN not in one.status]
        return (candidate, sampling, [text for one in gains for text in one.warnings]) if gains else None

    def remedy(self, entries: Sequence[Entry]) -> Record | None:
        """For the first of these that more time or larger voxels would bring to the target."""
        hopeful = [
            one
            for one in entries
            if one.outcome
            and not (one.outcome.missing or one.candidate.file)
            and one.outcome.snr_needed < math.inf
        ]
        for entry in sorted(hopeful, key=lambda one: one.outcome.snr_needed if one.outcome else 0)[
            :_SEARCHED
        ]:
            if any((found := self._remedy_of(entry)).values()):
                return {"candidate": entry.label} | found
        return None

    def _remedy_of(self, entry: Entry) -> Record:
        assert entry.outcome is not None
        candidate, grid = entry.candidate, self.planes.grid
        side = min(grid.voxel_mm[1:])
        with progress("Remedies", 2) as advance:
            longer = least_that_meets(
                Scale(self.seconds / 60, _LONGEST_MINUTES, 0.5, to_two_digits),
                entry.outcome,
                lambda minutes: self.outcome(candidate, self.planes, 60 * minutes),
            )
            advance(1, 2)
            # At a given time, the SNR grows with a voxel's volume.
            coarser = least_that_meets(
                Scale(side, _COARSEST * side, 2 if grid.slices else 3, to_two_digits),
                entry.outcome,
                lambda mm: self.outcome(
                    candidate, self.subject.planes(grid.coarser(mm / side)), self.seconds
                ),
            )
        return {
            "scan_time_s": longer and 60 * longer[0],
            "voxel_mm": coarser and scanned_sides_mm(coarser[1].scan),
        }


def _without_maps(scan: Scan, mismatch: Mismatch) -> Mismatch:
    """A design takes numbers, so the ends of its range in the ROI stand for a map."""
    return {
        name: np.percentile(value[scan.roi], (5, 95)).tolist()
        if isinstance(value, np.ndarray) and value.shape == scan.roi.shape
        else value
        for name, value in mismatch_for(scan.model, mismatch).items()
    }


def _with_settings_of(designed: SignalModel, start: SignalModel) -> SignalModel:
    """The design's timings and angles, without the parameters that its scan added for what is known."""
    if not isinstance(start, PulsedModel):
        return designed
    return eqx.tree_at(
        lambda model: (model.pulses, model.physics),
        designed,
        (start.pulses, start.physics),
        is_leaf=lambda node: node is None,
    )
