"""One candidate's noise and systematic error, by region."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...models.parameter import Parameter
from ...workflows.prediction.budget import Budget, as_stated
from ...workflows.prediction.grid import ScanOnGrid
from ...workflows.prediction.solve import Variance
from ...workflows.scan.scan import Scan

# A scan that could not be solved needs at least this factor more SNR.
_UNSOLVED_NEEDS = 1.5
# Factors on the information of the samples. The SD falls more slowly than their root where a known map's
# uncertainty adds to it.
GAINS = 2.0 ** np.arange(-12, 15)


class Goal(NamedTuple):
    """What a candidate is judged by.

    Attributes:
        targets: The total errors by parameter. They are 1 if none is given, and then only rank.
        labels: The regions in which they hold.
        is_absolute: Whether there are targets, and a noise level to meet them at.
    """

    targets: Mapping[str, float]
    labels: tuple[int, ...]
    is_absolute: bool


class Errors(NamedTuple):
    """Of one parameter in one region: relative where there is a CV, and else in the unit.

    Attributes:
        noise: The RMS of the voxels' SDs.
        systematic: The RMS at the worst mismatch, with the estimator's own bias.
        mean: The signed mean at that mismatch.
        lasting: What of `systematic` stays without aliasing.
    """

    noise: float
    systematic: float
    mean: float
    lasting: float
    mismatch: str | None

    @property
    def total(self) -> float:
        return math.hypot(self.noise, self.systematic)


class Solved(NamedTuple):
    """Some planes of a scan, with each voxel's noise and systematic errors."""

    on_grid: ScanOnGrid
    truths: Mapping[str, Scan]
    solution: Variance
    budget: Budget

    def errors(self, inside: Bool[np.ndarray, "S n1 n2"]) -> dict[str, Errors]:
        """By parameter, in these voxels."""
        return {p.name: self._errors(p, (inside, index)) for index, p in self.on_grid.scan.roles.reported}

    def _errors(self, parameter: Parameter, where: tuple[np.ndarray, int]) -> Errors:
        statistics = self.solution.statistics
        variance, bias = np.asarray(statistics.posterior_variance)[where], np.asarray(statistics.bias)[where]
        cases: dict[str | None, np.ndarray] = {
            label: as_stated(parameter, own[where] + bias) for label, own in self.budget.maps.items()
        }
        cases = cases or {None: as_stated(parameter, bias)}
        worst, unaliased = (
            max(cases, key=lambda label: _rms(cases[label])),
            self.budget.unaliased_maps.values(),
        )
        return Errors(
            noise=float(np.sqrt(variance.mean())),
            systematic=_rms(cases[worst]),
            mean=float(cases[worst].mean()),
            lasting=max((_rms(as_stated(parameter, own[where])) for own in unaliased), default=0),
            mismatch=worst,
        )


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """A scan as it was judged.

    Attributes:
        curves: By label and parameter, the SD without aliasing at each of `GAINS`.
        solved: What `errors` came from.
        checked: The plane that corrected them at full size, if they needed one.
        errors: By label and parameter. It is empty if the scan was not solved.
    """

    scan: Scan
    goal: Goal
    curves: dict[int, dict[str, Float[np.ndarray, " G"]]]
    errors: dict[int, dict[str, Errors]]
    warnings: tuple[str, ...]
    is_sound: bool = False
    solved: Solved | None = None
    checked: Solved | None = None

    def judged(self) -> list[tuple[Errors, float]]:
        return [
            (by_name[name], target)
            for label, by_name in self.errors.items()
            for name, target in self.goal.targets.items()
            if label in self.goal.labels and name in by_name
        ]

    @property
    def least_noise(self) -> dict[str, float]:
        """By parameter, the SD without aliasing in the worst region that counts."""
        counted = [by_name for label, by_name in self.curves.items() if label in self.goal.labels]
        return {name: max(float(one[name][GAINS == 1][0]) for one in counted) for name in counted[0]}

    @property
    def missing(self) -> list[str]:
        """The parameters of the goal that this sequence does not map."""
        return [name for name in self.goal.targets if name not in self.least_noise]

    @property
    def excess(self) -> float:
        """The largest total error over its target; or a lower bound on that, if the scan was not solved."""
        bounds = [self.least_noise.get(name, 0) / target for name, target in self.goal.targets.items()]
        return max([errors.total / target for errors, target in self.judged()] or bounds)

    @functools.cached_property
    def snr_needed(self) -> float:
        """The factor by which the SNR must rise for the target to be met; infinite if none would do."""
        needs = [0.0 if self.errors else _UNSOLVED_NEEDS]
        for label, name in itertools.product(self.curves.keys() & self.goal.labels, self.goal.targets):
            if (curve := self.curves[label].get(name)) is None:
                continue
            errors, target = self.errors.get(label, {}).get(name), self.goal.targets[name]
            lasting = errors.lasting if errors else 0.0
            if (room := math.sqrt(max(target**2 - lasting**2, 0))) <= curve[-1]:
                return math.inf
            # What aliasing adds to the systematic error is taken to fall like the noise.
            now = (
                max(errors.total**2 - lasting**2, errors.noise**2) ** 0.5 if errors else curve[GAINS == 1][0]
            )
            first, last = np.interp(-np.log([now, room]), -np.log(curve), np.log(GAINS))
            needs.append(math.exp((last - first) / 2))
        return max(needs)

    @property
    def meets(self) -> bool:
        return self.is_sound and not self.missing and self.excess <= 1
