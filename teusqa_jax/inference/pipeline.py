"""The settings of the reconstructions that most labs use. `pipeline_estimate` runs them."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..checks import is_traced, namespace, require_choice, require_count, require_finite, require_positive
from ..errors import InputError

SUBSPACE, LLR, SENSE = PIPELINES = ("subspace", "llr", "sense")
MAX_RANK = 24


class Pipeline(eqx.Module):
    """A reconstruction that first makes images, and then fits each voxel. Pass it as `estimator=`.

    Its name alone, such as `estimator="llr"`, leaves the basis, the rank and the weight to be chosen from the
    data. A result's `pipeline` has those that were used, and can be passed on.

    Attributes:
        name: "subspace" finds K images whose combinations, along a temporal basis, give all contrasts. "llr"
            also holds each patch of 8×8 voxels to a low rank. "sense" finds each contrast on its own.
        rank: K, for "subspace" and "llr".
        weight: For "subspace" and "sense", that of the images' squared norm, over the mean weight that the
            samples give a voxel. For "llr", the threshold of a patch's singular values, over the largest
            that noise would have without aliasing.
        basis: (Q, K), whose columns span the subspace. By default the principal directions of the signals
            of the tissues that a first, rough reconstruction shows.

    Raises:
        InputError: If a setting is out of range, or does not belong to this name.
    """

    name: str = eqx.field(static=True)
    rank: int | None = eqx.field(static=True)
    weight: Float[Array | np.ndarray, ""] | None
    basis: Inexact[Array | np.ndarray, "Q K"] | None

    def __init__(
        self,
        name: str,
        rank: int | None = None,
        weight: Float[ArrayLike, ""] | None = None,
        basis: Inexact[ArrayLike, "Q K"] | None = None,
    ) -> None:
        require_choice("pipeline", name, PIPELINES)
        if name == SENSE and not (rank is None and basis is None):
            raise InputError(
                "sense takes each contrast on its own, so it has no rank or basis. Leave that out."
            )
        if basis is not None:
            basis = namespace(basis).asarray(basis) * 1.0
            require_finite("The basis", basis)
            if basis.ndim != 2 or basis.shape[1] < (rank or 1):
                raise InputError("The basis must be shaped contrasts × rank. Check its axes, and the rank.")
            rank = basis.shape[1] if rank is None else rank
        if rank is not None:
            require_count("rank", rank, maximum=MAX_RANK)
        if weight is not None:
            require_positive("weight", weight)
            if np.ndim(weight):
                raise InputError("The weight must be one number.")
        self.name, self.rank = name, None if rank is None else int(rank)
        self.weight = None if weight is None else namespace(weight).asarray(weight, float)
        self.basis = None if basis is None else basis[:, :rank]

    def __repr__(self) -> str:
        settings = [f"rank {self.rank}"] * (self.rank is not None)
        if self.weight is not None and not is_traced(self.weight):
            settings.append(f"weight {float(self.weight):.3g}")
        return self.name + f" ({', '.join(settings)})" * bool(settings)
