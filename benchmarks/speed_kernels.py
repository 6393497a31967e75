"""Each kernel's operations and bytes, as XLA's cost analysis counts them. Nothing is timed.

The kernels are traced in the form that an accelerator gets, because XLA counts a loop's body only once.
"""

from collections.abc import Iterator
from unittest import mock

import jax
import jax.numpy as jnp

from teusqa_jax.encoding.cartesian import CartesianEncoding
from teusqa_jax.models.linearisation import images_of, linearise
from teusqa_jax.prediction.fisher import upper_fisher
from teusqa_jax.prediction.system import PosteriorSystem

from .measuring import Row, phantom_scan, row

_RANK = 12


def costs() -> Iterator[Row]:
    scan, small = phantom_scan("head", (64, 128)), phantom_scan("head", (24, 24))
    encoding, on_small = (CartesianEncoding(one.coils, one.mask * 1.0, one.sigma) for one in (scan, small))
    images = jax.eval_shape(images_of, scan.model, scan.theta)
    voxels, few = (one.theta.reshape(-1, 4) for one in (scan, small))

    def build(model: object, theta: jax.Array, encoding: CartesianEncoding) -> PosteriorSystem:
        return PosteriorSystem(model, theta, encoding, scan.prior, _RANK)

    system = jax.eval_shape(build, scan.model, scan.theta, encoding)
    kernels = {
        "signals and derivatives": (linearise, scan.model, voxels),
        "misfit and its gradient": (
            CartesianEncoding.misfit,
            encoding,
            images,
            jax.eval_shape(CartesianEncoding.forward, encoding, images),
        ),
        "setting up the draws": (build, scan.model, scan.theta, encoding),
        "one product with the Fisher matrix": (
            lambda system, change: system.information(change),
            system,
            jnp.zeros(voxels.T.shape, jnp.float32),
        ),
        "building the Fisher matrix on 24×24": (
            upper_fisher,
            jax.eval_shape(linearise, small.model, few),
            on_small.coils.reshape(8, -1).T,
            on_small.point_spread((24, 24)),
            jnp.ones_like(few),
            jnp.zeros((len(few), 4, 4)),
        ),
    }
    for name, (function, *arguments) in kernels.items():
        with mock.patch("jax.default_backend", return_value="gpu"):
            lowered = jax.jit(function).lower(*arguments)
        cost = lowered.compile().cost_analysis()
        yield row(f"{name}: operations", cost["flops"] / 1e6, "million")
        yield row(f"{name}: memory traffic", cost["bytes accessed"] / 1e6, "MB")
