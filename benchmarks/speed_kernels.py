"""Each kernel's operations and bytes, as XLA's cost analysis counts them. Nothing is timed.

The kernels are traced in the form that an accelerator gets, because XLA counts a loop's body only once.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp

from teusqa_jax.inference.fisher import upper_fisher
from teusqa_jax.inference.posterior import Posterior
from teusqa_jax.inference.problem import Problem
from teusqa_jax.linalg.batching import Batching, batched_as
from teusqa_jax.models.linearisation import images_of, linearise
from teusqa_jax.sampling.cartesian import CartesianOperator
from teusqa_jax.workflows.scan.scan import problem_of

from .measuring import Row, phantom_scan, row

_RANK = 12


def costs() -> Iterator[Row]:
    scan, small = phantom_scan("head", (64, 128)), phantom_scan("head", (24, 24))
    problem = problem_of(scan).at_slice(0)
    operator, on_small = problem.operator(), problem_of(small).at_slice(0).operator()
    images = jax.eval_shape(images_of, scan.model, scan.theta)
    voxels, few = (one.theta.reshape(-1, 4) for one in (scan, small))

    def build(problem: Problem) -> Posterior:
        return Posterior(problem, _RANK)

    posterior = jax.eval_shape(build, problem)
    kernels = {
        "signals and derivatives": (linearise, scan.model, voxels),
        "misfit and its gradient": (
            CartesianOperator.misfit,
            operator,
            images,
            jax.eval_shape(lambda images: operator.from_kspace(operator.forward(images)), images),
        ),
        "setting up the draws": (build, problem),
        "one product with the Fisher matrix": (
            lambda posterior, change: posterior.precision.fisher(change),
            posterior,
            jnp.zeros(voxels.T.shape, jnp.float32),
        ),
        "building the Fisher matrix on 24×24": (
            upper_fisher,
            jax.eval_shape(linearise, small.model, few),
            on_small.coils.reshape(8, -1).T,
            on_small.coupling((24, 24)),
            jnp.ones_like(few),
            jnp.zeros((len(few), 4, 4)),
        ),
    }
    for name, (function, *arguments) in kernels.items():
        with batched_as(Batching(8e9, is_wide=True)):
            lowered = jax.jit(function).lower(*arguments)
        cost = lowered.compile().cost_analysis()
        yield row(f"{name}: operations", cost["flops"] / 1e6, "million")
        yield row(f"{name}: memory traffic", cost["bytes accessed"] / 1e6, "MB")
