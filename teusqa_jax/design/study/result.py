"""The answer to a planner's question, as a result that prints itself."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...checks import shape_text
from ...models.parameter import Parameter
from ...models.registry import settings_text
from ...report import Record, Report, Table, minutes_text, percent
from ...workflows.scan.noise_level import ONLY_RATIOS
from ...workflows.scan.reference import voxel_text
from ...workflows.scan.scan import Scan
from .power import MOST_SUBJECTS
from .rows import Reporting


class Question(NamedTuple):
    """What was asked.

    Attributes:
        regions: The names of those that count.
        voxel_mm: As a scanner lists it.
        noise: The level, in words.
    """

    targets: Mapping[str, float]
    parameters: Mapping[str, Parameter]
    regions: tuple[str, ...]
    voxel_mm: tuple[float, ...]
    noise: str
    how: Reporting
    has_known_sd: bool

    def stated(self, name: str, size: float | None, sign: str = "") -> str | None:
        """An error of this parameter, for a table."""
        if size is None:
            return None
        parameter = self.parameters[name]
        if not parameter.log:
            return f"{size:{sign}.3g} {parameter.unit}".rstrip()
        return (
            f"{size:{sign}.1%}"
            if abs(size) >= 0.01
            else f"{size:{sign}.2%}"
            if abs(size) >= 1e-4
            else "<0.01%"
        )

    def listed(self, sizes: Mapping[str, float]) -> str:
        return " and ".join(f"{self.stated(name, size)} in {name}" for name, size in sizes.items())

    @property
    def conditions(self) -> str:
        return f"{voxel_text(self.voxel_mm)} in {minutes_text(self.how.seconds)}"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Plan(Report):
    """Which candidates meet a target, and what a study with them needs. `plan` returns it.

    Errors are fractions; or, for a parameter without a CV, in its unit. Without a noise level, all that
    depends on one is None.

    Attributes:
        rows: One for each candidate, the best first. It has the label under "candidate"; "meets" and a
            "verdict" in words; "relative_error", its worst error over the target, or over the best
            candidate's if there is no target or no noise level; "acceleration", "scan_time_s", "matrix",
            "voxel_mm", "bandwidth_hz", "sigma", "multi_slice" and "protocol"; and "least_noise", the noise
            without aliasing. "regions" has, by region and parameter, a voxel's "noise", "systematic" and
            "total" error, with the "mean_error" and its "mismatch"; and for the region's mean the
            "noise_of_mean", the "detectable_change" and the "subjects_per_group".
        remedy: If none meets the target: a "candidate" that would, with the "scan_time_s" or else with the
            "voxel_mm" that it needs. Each was evaluated, and is None if none was found.
        assumptions: All that the answer takes for granted.
        warnings: Why a row may not hold. `status` has their kinds.
        scans: By label, each candidate's scan of the planes that were solved.
        maps: By label and parameter, one plane of a simulated scan, in its unit.
    """

    rows: tuple[Record, ...]
    remedy: Record | None
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
    scans: dict[str, Scan]
    maps: dict[str, dict[str, np.ndarray]]
    _true_maps: dict[str, dict[str, np.ndarray]]
    _question: Question
    _sources: tuple[str, ...]

    @property
    def best(self) -> str | None:
        """The label of the candidate with the least error among those that can serve, or None."""
        first = self.rows[0]
        return (
            first["candidate"] if first["verdict"] in ("", "meets the target", "misses the target") else None
        )

    @property
    def subjects_per_group(self) -> dict[str, int | None]:
        """With the best candidate, by parameter, in the region that needs most. None is over ten million."""
        each = {name: self._of_regions(self.rows[0], name, "subjects_per_group") for name in self._effect}
        return {name: None if None in own else max(own) for name, own in each.items() if own and self.best}

    @property
    def detectable_change(self) -> dict[str, float]:
        """With the best candidate, by parameter: the least change of a region's mean between two visits."""
        return self._worst(self.rows[0], "detectable_change") if self.best else {}

    @property
    def answer(self) -> tuple[str, ...]:
        """In a few sentences."""
        return (*self._of_the_protocol(), *self._of_the_study())

    @property
    def _effect(self) -> Mapping[str, float]:
        return self._question.how.study.effect

    def _of_regions(self, row: Record, name: str, key: str) -> list:
        counted = (row["regions"].get(region, {}).get(name, {}) for region in self._question.regions)
        return [figures[key] for figures in counted if key in figures]

    def _worst(self, row: Record, key: str) -> dict[str, float]:
        each = {name: self._of_regions(row, name, key) for name in self._question.parameters}
        return {name: max(own) for name, own in each.items() if own and None not in own}

    def _of_the_protocol(self) -> list[str]:
        asked, first = self._question, self.rows[0]
        errors = asked.listed(self._worst(first, "total"))
        where = "in the worst region" if len(asked.regions) > 1 else f"in {asked.regions[0]}"
        if not asked.how.has_level:
            lowest = f"{self.best} has the least noise at {asked.conditions}." if self.best else ""
            return [f"{ONLY_RATIOS} {lowest}".strip(), "To judge a target, give --reference or --image-snr."]
        if not asked.targets:
            best = f"{self.best} has the least error at {asked.conditions}: {errors}, {where}."
            return [best if self.best else f"No candidate can serve at {asked.conditions}."]
        target = f"the target of {asked.listed(asked.targets)} at {asked.conditions}"
        if meeting := [row["candidate"] for row in self.rows if row["meets"]]:
            others = f" So {'does' if len(meeting) == 2 else 'do'} {' and '.join(meeting[1:])}." * bool(
                meeting[1:]
            )
            return [
                f"{self.best} meets {target}.{others}",
                f"At R = {first['acceleration']:.3g}, its total error is {errors}, {where}.",
            ]
        closest = [f"The closest is {self.best}, with {errors}, {where}."] * bool(self.best)
        return [f"No candidate meets {target}.", *closest, self._of_the_remedy()]

    def _of_the_remedy(self) -> str:
        asked = self._question
        if self.remedy:
            ways = [f"in {minutes_text(self.remedy['scan_time_s'] or 0)}"] * bool(self.remedy["scan_time_s"])
            if self.remedy["voxel_mm"]:
                ways.append(f"at {voxel_text(self.remedy['voxel_mm'])} in {minutes_text(asked.how.seconds)}")
            return f"{self.remedy['candidate']} would meet it {', or '.join(ways)}."
        systematic = self._worst(self.rows[0], "systematic")
        if over := {
            name: size for name, size in systematic.items() if size >= asked.targets.get(name, math.inf)
        }:
            return (
                f"No longer scan or larger voxel was found that would: the systematic error alone is "
                f"{asked.listed(over)}. Measure its cause (--known), or design against it (--design)."
            )
        step = "Measure the known maps more precisely, try" if asked.has_known_sd else "Try"
        return f"No longer scan or larger voxel was found that would. {step} other candidates, or ask less."

    def _of_the_study(self) -> list[str]:
        asked, texts = self._question, []
        if changes := self.detectable_change:
            cause = "noise alone allows" if asked.how.study.between_visits is None else "can be detected"
            texts.append(
                f"The smallest change in one subject's region that {cause} is {asked.listed(changes)}."
            )
        for name, count in self.subjects_per_group.items():
            size = (
                f"over {MOST_SUBJECTS}"
                if count is None
                else f"{'at least ' * (not asked.how.has_level)}{count}"
            )
            texts.append(
                f"To find a difference of {asked.stated(name, abs(self._effect[name]))} in {name} with "
                f"{percent(asked.how.study.power)} power, each of two groups needs {size} subjects."
            )
        return texts

    def _numbers(self) -> Record:
        asked = self._question
        return {
            "answer": self.answer,
            "best": self.best,
            "meets": [row["candidate"] for row in self.rows if row["meets"]],
            "remedy": self.remedy,
            "subjects_per_group": self.subjects_per_group,
            "detectable_change": self.detectable_change,
            "results": list(self.rows),
            "target_error": dict(asked.targets),
            "voxel_mm": asked.voxel_mm,
            "scan_time_s": asked.how.seconds,
            "noise_is_assumed": not asked.how.has_level,
            "assumptions": self.assumptions,
        }

    def _heading(self) -> list[str]:
        return list(self.answer)

    def _tables(self) -> list[Table]:
        return [table for table in (self._overview(), self._by_region(), self._of_means()) if table[1:]]

    def _overview(self) -> Table:
        asked, has_level = self._question, self._question.how.has_level
        names = list(asked.parameters) * has_level
        header = ["candidate", "R", "time", "Hz/voxel", *(f"{name} error" for name in names)]
        rows: list[list[object]] = [[*header, *["noise over the best's"] * (not has_level), ""]]
        for row in self.rows:
            if "scan_time_s" not in row:
                rows.append([row["candidate"], *[None] * (len(rows[0]) - 2), row["verdict"]])
                continue
            least = {
                name: f"over {asked.stated(name, size)}" for name, size in (row["least_noise"] or {}).items()
            }
            errors = {name: asked.stated(name, size) for name, size in self._worst(row, "total").items()}
            ratio = [f"{row['relative_error']:.2f}" if math.isfinite(row["relative_error"]) else None]
            rows.append(
                [
                    *(
                        row["candidate"],
                        f"{row['acceleration']:.3g}"
                        if row["acceleration"] < 999
                        else f"{row['acceleration']:.0f}",
                    ),
                    *(minutes_text(row["scan_time_s"]), f"{row['bandwidth_hz']:.0f}"),
                    *(map((least | errors).get, names) if has_level else ratio),
                    row["verdict"],
                ]
            )
        return rows

    def _by_region(self) -> Table:
        asked = self._question
        kinds = ("noise", "systematic", "total") if asked.how.has_level else ("systematic",)
        rows: list[list[object]] = [["a voxel's error", "region"]]
        rows[0] += [
            f"{name} {kind}" if kind == kinds[0] else kind for name in asked.parameters for kind in kinds
        ]
        for row in self.rows:
            for region, by_name in row["regions"].items():
                sizes = (
                    asked.stated(n, by_name.get(n, {}).get(kind)) for n in asked.parameters for kind in kinds
                )
                rows.append([row["candidate"], region, *sizes])
        return rows

    def _of_means(self) -> Table:
        asked = self._question
        changes = list(asked.parameters) * asked.how.has_level
        rows: list[list[object]] = [["a region's mean", "region"]]
        rows[0] += [
            *(f"detectable {name}" for name in changes),
            *(f"subjects for {name}" for name in self._effect),
        ]
        for row in self.rows:
            for region, by_name in row["regions"].items() if rows[0][2:] else ():
                sizes = (
                    asked.stated(name, by_name.get(name, {}).get("detectable_change")) for name in changes
                )
                counts = (by_name.get(name, {}).get("subjects_per_group") for name in self._effect)
                rows.append([row["candidate"], region, *sizes, *counts])
        return rows

    def _protocols(self) -> Table:
        """What a scanner needs to know of each candidate."""
        rows: list[list[object]] = [["candidate", "matrix", "voxel", "protocol"]]
        for row in self.rows:
            if "protocol" in row:
                passes = (
                    {"concatenations": row["multi_slice"]["concatenations"]} if row["multi_slice"] else {}
                )
                settings = settings_text(row["protocol"] | passes)
                rows.append(
                    [row["candidate"], shape_text(row["matrix"]), voxel_text(row["voxel_mm"]), settings]
                )
        return rows
