"""The result of a reconstruction."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..checks import is_traced, shape_text
from ..errors import Status


class Reconstruction(eqx.Module):
    """MAP maps, as `reconstruct` returns them. Beside the maps, each field has one entry for each slice.

    Attributes:
        theta: ([FE,] N1, N2, P). `model.to_maps` gives physical units.
        converged: Whether `distance` fell below the tolerance.
        iterations: How many updates the optimiser made.
        cost: The negative log posterior: ½·Σ weight·|residual|²/σ², plus the prior's term.
        distance: The estimated way still to go, in posterior SDs, as an RMS over all unknowns. Above the
            tolerance it is a lower bound.
        held: With the "tissue" estimator, the empty voxels, whose tissue parameters are the prior's mean.
        smoothness: With a spatial prior, its weight in mm².
        unsmoothed: With a spatial prior, the maps as they were without it.
    """

    theta: Float[Array, "*FE N1 N2 P"]
    converged: Bool[Array, "*FE"]
    iterations: Int[Array, "*FE"]
    cost: Float[Array, "*FE"]
    distance: Float[Array, "*FE"]
    held: Bool[Array, "*FE N1 N2"] | None = None
    smoothness: Float[Array, "*FE"] | None = None
    unsmoothed: Float[Array, "*FE N1 N2 P"] | None = None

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
            f"{np.max(self.distance):.2g} SD from the optimum)"
        )
