"""A scan's samples under many draws of noise. Each draw depends on the key, the run and the slice alone."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float, UInt32

from ...inference.estimator import MAP_ESTIMATOR
from ...inference.problem import Problem
from ...inference.simulation import noisy_scan
from ...linalg.randomness import Seed, host_generator, key_from_words
from ...runtime.programs import compiled
from ...sampling.kinds import as_sampling
from ...sampling.lines import Lines, as_lines, line_numbers, line_positions, sampled_rows
from ..arrays.simulation import sampled_lines
from ..scan.mismatch import true_theta
from ..scan.scan import Scan, as_read, by_slice, order_of, problem_of
from .finer_grid import lines_from_finer


class Job(NamedTuple):
    """One noisy copy of one slice.

    Attributes:
        place: The slice's, among those with some ROI.
        added: To the noise-free samples.
    """

    run: int
    place: int
    added: Complex[np.ndarray, "Q L C"] | float = 0.0


def roi_slices(scan: Scan) -> np.ndarray:
    """The indices of the slices that hold some of the ROI."""
    return np.flatnonzero(scan.roi.reshape(-1, math.prod(as_sampling(scan.mask).shape)).any(1))


class NoisyScans:
    """The slices that hold some of the ROI. Where lines have their own pulses, each pulse is a contrast.

    Args:
        fine_truth: theta on a finer grid, to simulate from.
        true_scan: What is simulated in place of `scan`.

    Attributes:
        given: The scan with its own contrasts.
        scan: The same as it is read.
        source: What is simulated, as it is read.
        truth: What a fit should find, (S, N1, N2, P).
    """

    def __init__(
        self,
        scan: Scan,
        key: Seed,
        fine_truth: Float[np.ndarray, "*FE M1 M2 P"] | None = None,
        true_scan: Scan | None = None,
    ) -> None:
        self.given, self._order = scan, order_of(scan, true_scan)
        self.scan, self.source = as_read(scan, self._order), as_read(true_scan or scan, self._order)
        self.chosen, self.seed = roi_slices(scan), int(host_generator(key).integers(2**63))
        self.truth = self.of_chosen(true_theta(self.scan, self.source) if true_scan else scan.theta)
        self.simulated = self.of_chosen(self.source.theta)
        self.fine_truth = (
            None if fine_truth is None else fine_truth.reshape(-1, *fine_truth.shape[-3:])[self.chosen]
        )

    def of_chosen(self, maps: np.ndarray) -> np.ndarray:
        """Of maps whose leading axes are the tissue's."""
        return by_slice(self.scan, maps, as_sampling(self.scan.mask).shape)[self.chosen]

    def slices(self, estimator: str = MAP_ESTIMATOR, by_block: bool = False) -> list[Problem]:
        """Without their maps, and with this estimator's zero-filling."""
        problem = problem_of(self.given if by_block else self.scan, estimator)
        return [problem.at_slice(index).replace(theta=None) for index in self.chosen]

    @functools.cached_property
    def _slices(self) -> list[Problem]:
        return self.slices()

    @functools.cached_property
    def clean(self) -> list[Lines]:
        """Each slice's samples without noise."""
        if self.fine_truth is None:
            return [self.lines_of(place, theta) for place, theta in enumerate(self.simulated)]
        pairs = zip(self.fine_truth, self._slices, strict=True)
        return [lines_from_finer(self.source, fine, np.asarray(one.coils)) for fine, one in pairs]

    def lines_of(self, place: int, theta: Float[np.ndarray, "*shape P"]) -> Lines:
        """Those of other maps, on the matrix itself."""
        return sampled_lines(self._slices[place].replace(model=self.source.model, theta=theta))

    def before_noise(self, job: Job) -> tuple[Lines, UInt32[np.ndarray, " 2"]]:
        """The samples and the seed that `with_noise` takes."""
        clean, words = self.clean[job.place], np.random.SeedSequence([self.seed, job.run, job.place])
        return Lines(clean.at, clean.values + job.added), words.generate_state(2)

    def noisy(self, problem: Problem, job: Job, by_block: bool = False) -> tuple[Problem, Lines]:
        """One of `slices` with the job's noise in its known maps, and the noisy samples."""
        own = self._slices[job.place]
        found, lines = _with_noise(own.replace(model=None), *self.before_noise(job))
        lines = Lines(np.asarray(lines.at), np.asarray(lines.values))
        return problem.replace(prior=found.prior), self._by_block(lines) if by_block else lines

    def noise(self, job: Job, by_block: bool = False) -> Lines:
        """That of the job's samples."""
        silent = job._replace(added=-np.asarray(self.clean[job.place].values))
        return self.noisy(self._slices[job.place], silent, by_block)[1]

    def _by_block(self, lines: Lines) -> Lines:
        """With the scan's own contrasts. The pulses that read one line are averaged."""
        if (order := self._order) is None:
            return lines
        split, whole = (np.asarray(as_sampling(one.mask).weights) for one in (self.scan, self.given))
        rows, (pulse, first, second) = sampled_rows(lines, split), np.nonzero(split)
        first = first if order.readout is None else order.readout[pulse, first]
        places = order.contrast[pulse], first, second
        values = np.zeros((np.count_nonzero(whole), rows.values.shape[1]), rows.values.dtype)
        shares = rows.weights / whole[places]
        np.add.at(values, line_numbers(whole, places), shares[:, None] * rows.values)
        return as_lines(line_positions(whole), whole[0].size, values)


def with_noise(problem: Problem, clean: Lines, seed: UInt32[Array, " 2"]) -> tuple[Problem, Lines]:
    return noisy_scan(problem, clean, key_from_words(seed))


_with_noise = compiled(with_noise)
