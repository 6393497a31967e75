"""How maps are estimated from samples, and the result."""

import equinox as eqx
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..checks import is_traced, namespace, require_choice, shape_text
from ..errors import Status
from .compression import Compression, from_numbers
from .marquardt import gauss_newton
from .penalty import PenaltyFunction
from .pipeline import Pipeline
from .smoothing import Smoothing

# The paper's: the maximum of the posterior, with the mask taken literally.
MAP_ESTIMATOR = "map"
# The same, but the tissue parameters of empty voxels are held. A scan's k-space beyond the lines is
# zero-filled.
TISSUE_ESTIMATOR = "tissue"
ESTIMATORS = (TISSUE_ESTIMATOR, MAP_ESTIMATOR)

# An error of 0.1 SD adds 1% to the variance.
TOLERANCE = 0.1
MAX_ITERATIONS = 50
# One instance, so that all calls share their compiled code.
_GAUSS_NEWTON = gauss_newton()


class Estimator(eqx.Module):
    """The settings of a fit, which all slices share. `reconstruct` describes them.

    Its numbers are arrays, so that changing one compiles nothing anew.
    """

    name: str = eqx.field(static=True)
    tolerance: Float[Array | np.ndarray, ""]
    max_iterations: Int[np.ndarray, ""]
    optimizer: optax.GradientTransformation
    smoothing: Smoothing | None
    penalty: PenaltyFunction | None

    def __init__(
        self,
        name: str,
        tolerance: Float[ArrayLike, ""] = TOLERANCE,
        max_iterations: int | np.ndarray = MAX_ITERATIONS,
        optimizer: optax.GradientTransformation | None = None,
        smoothing: Smoothing | None = None,
        penalty: PenaltyFunction | None = None,
    ) -> None:
        require_choice("estimator", name, ESTIMATORS)
        self.name, self.tolerance = name, namespace(tolerance).asarray(tolerance, float)
        self.max_iterations, self.optimizer = np.asarray(max_iterations), optimizer or _GAUSS_NEWTON
        self.smoothing, self.penalty = smoothing, penalty


class Reconstruction(eqx.Module):
    """Maps, as `reconstruct` returns them. Beside the maps, each field has one entry for each slice.

    Attributes:
        theta: ([FE,] N1, N2, P). `model.to_maps` gives physical units.
        converged: Whether `distance` fell below the tolerance, and any compression's error below half of it.
        iterations: How many updates the optimiser made.
        cost: The negative log posterior: ½·Σ weight·|residual|²/σ², plus the prior's term and the penalty.
        distance: The estimated way still to go, in posterior SDs, as an RMS over all unknowns. Above the
            tolerance it is a lower bound.
        held: With the "tissue" estimator, the empty voxels, whose tissue parameters are the prior's mean.
        smoothness: With a spatial prior, its weight in mm².
        unsmoothed: With a spatial prior, the maps as they were without it.
        pipeline: With a `Pipeline`, the settings that it used in all slices. `cost` is then the first term
            alone, for its images; and `iterations` and `distance` are those of the images too.
        images: With a `Pipeline`, what it fitted: ([FE,] K, N1, N2) coefficients on its basis, or the Q
            contrasts.
    """

    theta: Float[Array, "*FE N1 N2 P"]
    converged: Bool[Array, "*FE"]
    iterations: Int[Array, "*FE"]
    cost: Float[Array, "*FE"]
    distance: Float[Array, "*FE"]
    held: Bool[Array, "*FE N1 N2"] | None = None
    smoothness: Float[Array, "*FE"] | None = None
    unsmoothed: Float[Array, "*FE N1 N2 P"] | None = None
    _compression: Float[Array, "*FE 4"] | None = None
    pipeline: Pipeline | None = None
    images: Complex[Array, "*FE K N1 N2"] | None = None

    @property
    def compression(self) -> Compression | None:
        """The sizes to which the problem was compressed, with the error of that; or None if it was not.

        Of a volume it has the largest sizes that a slice took. Read it outside any transform.
        """
        return from_numbers(self._compression)

    @property
    def status(self) -> Status:
        """`Status.NOT_CONVERGED` if any slice did not converge. Under a transform, use `converged`."""
        return Status.OK if np.all(np.asarray(self.converged)) else Status.NOT_CONVERGED

    def __repr__(self) -> str:
        if is_traced(self):
            return "Reconstruction(traced)"
        done = np.asarray(self.converged)
        verdict = "converged" if done.all() else "NOT converged"
        return (
            f"Reconstruction({shape_text(self.theta.shape)}; "
            f"{f'{done.sum()} of {done.size} converged' if done.ndim else verdict}; "
            f"{np.max(self.iterations)} iterations; cost {np.sum(self.cost):.6g}; "
            f"{np.max(self.distance):.2g} SD from the optimum{f'; {self.pipeline}' if self.pipeline else ''})"
        )
