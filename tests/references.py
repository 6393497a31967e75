"""Slow, plain references that share no code with the package, and small problems to use them on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import teusqa_jax as tq

SMALL_IPFSE = tq.IPFSE(ti_ms=(2000, 50, 500), tr_ms=2500, etl=4, esp_ms=25)


class Diffusion(tq.SignalModel):
    """A user's model with three parameters, one of them linear, and a complex signal."""

    b: jax.Array
    te_ms: jax.Array
    parameters = (
        tq.Parameter("D", "µm²/ms", typical=1.0, spread=4.0),
        tq.Parameter("T2", "ms", typical=70.0, spread=7.0),
        tq.Parameter("v", "rad", typical=0.0, spread=0.5, log=False),
    )

    def signal(self, d, t2_ms, v):
        return jnp.exp(-self.b * d - self.te_ms / t2_ms + 1j * v * self.b)

    def shots(self):
        return [tq.Shot(1000 + te, [q]) for q, te in enumerate(self.te_ms)]


class Image(tq.SignalModel):
    """No parameter but M0, which makes reconstruction SENSE."""

    parameters = ()

    def signal(self):
        return jnp.ones(1)

    def shots(self):
        return [tq.Shot(100.0, [0])]


def diffusion():
    return Diffusion(jnp.tile(jnp.array([0.0, 0.7, 1.5]), 3), jnp.repeat(jnp.array([20.0, 60.0, 120.0]), 3))


class Problem(NamedTuple):
    model: tq.SignalModel
    theta: np.ndarray
    coils: np.ndarray
    mask: np.ndarray
    sigma: float
    prior: tq.Prior


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_problem(model, plane, seed=0, channels=3, sigma=0.02):
    """With weights in the mask, and a prior with correlations."""
    rng, default = np.random.default_rng(seed), tq.Prior.default(model, 1.0)
    count, sd = len(model.names), np.sqrt(np.diag(default.covariance))
    theta = np.asarray(default.mean) + 0.2 * sd * rng.uniform(-1, 1, (*plane, count))
    theta[..., 0] += 1.5
    mask = (rng.random((model.contrasts, *plane[-2:])) < 0.5) * rng.choice(
        [1, 1, 2.5], (model.contrasts, *plane[-2:])
    )
    mixing = np.eye(count) + 0.2 * rng.normal(size=(count, count))
    prior = tq.Prior(default.mean, sd[:, None] * (mixing @ mixing.T) * sd)
    return Problem(model, theta, complex_normal(rng, *plane[:-2], channels, *plane[-2:]), mask, sigma, prior)


def fourier_matrix(plane):
    waves = [
        np.exp(-2j * np.pi * np.outer(np.arange(n) - n // 2, np.arange(n) - n // 2) / n) / n**0.5
        for n in plane
    ]
    return np.kron(*waves)


def encode(problem, images):
    """Weighted, whitened samples of images (N, Q, …), one row for each real and imaginary part."""
    fourier, rows = fourier_matrix(problem.mask.shape[1:]), []
    for q, weights in enumerate(problem.mask.reshape(len(problem.mask), -1) * 1.0):
        for coil in problem.coils.reshape(len(problem.coils), -1):
            rows.append(
                (np.sqrt(weights)[:, None] * fourier * coil)[weights > 0] @ images[:, q] / problem.sigma
            )
    return np.concatenate([np.concatenate(rows).real, np.concatenate(rows).imag])


def samples(problem, kspace):
    """`kspace` in the order of `encode`."""
    weights = np.broadcast_to(problem.mask[:, None] * 1.0, kspace.shape)
    values = (np.sqrt(weights) * np.asarray(kspace))[weights > 0] / problem.sigma
    return np.concatenate([values.real, values.imag])


slopes_of = jax.jit(lambda model, voxels: jax.vmap(jax.jacfwd(lambda voxel: model(voxel)))(voxels))


def jacobian(problem):
    voxels = problem.theta.reshape(-1, problem.theta.shape[-1])
    slopes = np.asarray(slopes_of(problem.model, voxels))
    return encode(
        problem, np.einsum("xqp,xy->xqyp", slopes, np.eye(len(voxels))).reshape(*slopes.shape[:2], -1)
    )


def prior_precision(problem):
    return np.kron(np.eye(problem.mask[0].size), np.linalg.inv(problem.prior.covariance))


def covariance(problem):
    rows = jacobian(problem)
    return np.linalg.inv(rows.T @ rows + prior_precision(problem))


def noisy(problem, seed=0):
    clean = tq.simulate(problem.model, problem.theta, problem.coils, problem.mask)
    return tq.add_noise(clean, problem.mask, problem.sigma, jax.random.key(seed))


def small_scan(shape=(16, 16), pattern=None, model=SMALL_IPFSE, **options):
    pattern = tq.Pattern("halton", (2, 2)) if pattern is None else pattern
    return tq.Scan(model, tq.phantoms.head(shape), tq.phantoms.coils(shape, 4), pattern, **options)


def arguments(scan):
    return Problem(scan.model, scan.theta, scan.coils, scan.mask, scan.sigma, scan.prior)
