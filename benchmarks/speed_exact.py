"""The exact variance."""

import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np
from scipy.linalg import blas, lapack

import teusqa_jax as tq

from .measuring import Row, once, peak_gb, phantom_scan, row, variance_call, warm


def against_lapack() -> Iterator[Row]:
    scan = phantom_scan("tubes", (24, 24))
    first = once(variance_call(scan))
    once(variance_call(scan))
    yield row("peak memory of the process", peak_gb(), "GB")
    size = scan.theta.size
    matrix = np.asfortranarray(np.eye(size) + np.cov(np.random.default_rng(0).normal(size=(size, 200))))
    ours, theirs, whole = warm(
        variance_call(scan),
        lambda: lapack.dtrtri(lapack.dpotrf(matrix, lower=1)[0], lower=1, overwrite_c=1)[0],
        lambda: tq.evaluate(scan, (24, 24)).eta,
        repeats=15,
    )
    yield row("variance maps, 24×24, Q = 72, C = 8, P = 4", ours, "s", theirs, "dpotrf + dtrtri")
    yield row("evaluate: also the estimator's scatter and bias", whole, "s", theirs, "dpotrf + dtrtri")
    yield row("compilation", first - ours, "s")


def against_jacobian() -> Iterator[Row]:
    """JᵀJ has a row for every sample, so its cost falls with R, while ours does not."""
    for pattern in (tq.Pattern("regular", 1), tq.Pattern("halton", 32)):
        scan = phantom_scan("tubes", (24, 24), pattern=pattern)
        (ours,) = warm(variance_call(scan))
        yield row(
            f"building JᵀJ with dsyrk: {pattern}", once(_gram_matrix(scan)), "s", ours, "our variance maps"
        )


def _gram_matrix(scan: tq.Scan) -> Callable[[], np.ndarray]:
    theta, coils = scan.theta.reshape(-1, 4), scan.coils.reshape(8, -1)
    derivatives = np.asarray(jax.vmap(jax.jacfwd(scan.model))(theta))
    wave = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(np.eye(24), 0), axis=0, norm="ortho"), 0)
    encoding = coils[:, None] * np.kron(wave, wave)

    def build() -> np.ndarray:
        fisher = np.zeros((theta.size,) * 2, order="F")
        for q, sampled in enumerate(scan.mask):
            rows = (encoding[:, sampled.ravel(), :, None] * derivatives[:, q]).reshape(-1, theta.size)
            fisher = blas.dsyrk(1.0, np.concatenate([rows.real, rows.imag]).T, 1.0, fisher, overwrite_c=True)
        return fisher

    return build


def sweep() -> Iterator[Row]:
    scan, compiles = phantom_scan("tubes", (48, 48)), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **about: (
            compiles.append(about.get("fun_name")) if "backend_compile" in event else None
        )
    )
    yield row(
        "the paper's 6 × 11 sweep, with compilation", once(lambda: tq.compare(scan, grid=(24, 24)).rows), "s"
    )
    yield row("compilations of the variance kernel", sum("exact_statistics" in name for name in compiles))


def scaling() -> Iterator[Row]:
    warnings.simplefilter("ignore", tq.ResultWarning)
    cases = {
        "24×24, Q = 72, C = 8, 1 slice": phantom_scan("head", (24, 24)),
        "16×16": phantom_scan("head", (16, 16)),
        "32×32": phantom_scan("head", (32, 32)),
        "48×48": phantom_scan("head", (48, 48)),
        "Q = 36": phantom_scan("head", (24, 24), tq.IPFSE(etl=9)),
        "Q = 128": phantom_scan("head", (24, 24), tq.preset("ipfse-invivo")),
        "C = 32": phantom_scan("head", (24, 24), channels=32),
        "4 slices": phantom_scan("head", (4, 24, 24)),
        "16 slices": phantom_scan("head", (16, 24, 24)),
    }
    base = None
    for name, scan in cases.items():
        function = jax.jit(tq.posterior_variance)
        arguments = scan.model, scan.theta, scan.coils, scan.mask, scan.sigma, scan.prior
        program = function.lower(*arguments).compile()
        (seconds,) = warm(lambda program=program, arguments=arguments: program(*arguments), repeats=3)
        memory = program.memory_analysis().temp_size_in_bytes / 1e6
        base = base or (seconds, memory)
        yield row(f"{name}: time", seconds, "s", base[0], "the first")
        yield row(f"{name}: working memory", memory, "MB", base[1], "the first")
