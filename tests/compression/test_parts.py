"""The spline, the table and the operator on a subspace, each against something independent."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import teusqa_jax as tq
from tests.references import SMALL_IPFSE, arguments, noisy, small_scan
from teusqa_jax.inference.compression import missed_signals, virtual_coils
from teusqa_jax.inference.tabulation import TissueRange
from teusqa_jax.linalg.operations import operations
from teusqa_jax.linalg.spline import at_cell_centres, spline_at, spline_through
from teusqa_jax.linalg.voxelwise import accurate_sum, index_of_largest
from teusqa_jax.models.linearisation import unit_signals
from teusqa_jax.sampling.kinds import as_sampling
from teusqa_jax.sampling.lines import as_lines, line_positions, sampled_rows
from teusqa_jax.sampling.subspace import Subspace, SubspaceOperator
from teusqa_jax.workflows.compression.compressor import Compressor
from teusqa_jax.workflows.compression.signals import signals_of
from teusqa_jax.workflows.scan.scan import problem_of


def test_the_spline_is_scipys_and_goes_on_straight():
    values = np.random.default_rng(0).normal(size=(7, 6, 2, 2)) @ [1, 1j]
    knots = spline_through(values)

    def scipys(x, y, slope=0):
        return CubicSpline(np.arange(6), CubicSpline(np.arange(7), values)(x, slope))(y)

    ours = jax.jit(lambda *position: spline_at(jnp.array(position), knots))
    for x, y in ((0.0, 0.0), (0.3, 4.9), (3.0, 2.5), (6.0, 5.0)):
        np.testing.assert_allclose(ours(x, y), scipys(x, y), atol=1e-12)
        np.testing.assert_allclose(jax.jacfwd(ours)(x, y), scipys(x, y, 1), atol=1e-12)
    np.testing.assert_allclose(ours(8.0, 1.2), scipys(6, 1.2) + 2 * scipys(6, 1.2, 1), atol=1e-12)
    np.testing.assert_allclose(at_cell_centres(knots)[4, 1], scipys(4.5, 1.5), atol=1e-12)


def test_a_sum_keeps_its_digits_where_its_terms_cancel():
    large = np.random.default_rng(0).uniform(1e4, 1e5, 10_000).astype("f4")
    values = np.concatenate([large, 1 - large[::-1]])
    assert float(jax.jit(accurate_sum)(values)) == pytest.approx(math.fsum(values.tolist()), rel=1e-5)


def test_operations_counts_loops_and_matrix_products():
    def twenty_products(matrix):
        return jax.lax.scan(lambda x, _: (x @ matrix, None), matrix, length=20)[0]

    assert operations(twenty_products, jax.ShapeDtypeStruct((5, 5), float)) == 20 * 5**3


@pytest.mark.parametrize("model", [tq.IPFSE(), tq.GRASE(etl=8)], ids=["real", "periodic"])
def test_a_table_knows_its_own_error(model):
    sampling = as_sampling(tq.patterns.halton((8, 8), model.contrasts, 3))
    compressor = Compressor(model, sampling, TissueRange.of_prior(model, None))
    table, vectors = compressor.compressed_model(12, 48), compressor.directions.vectors[:, :12]
    # Up to four periods of ΔB0 away.
    steps = np.random.default_rng(1).normal(size=(200, 2)) * np.where(table.is_periodic, 3, 0.8)
    tissues = table.typical + steps * table.spread
    exact = signals_of(model, tissues) * np.sqrt(sampling.density)
    errors = np.linalg.norm(np.asarray(unit_signals(table, tissues)) @ vectors.T - exact, axis=1)
    stated = np.linalg.norm(missed_signals(table, np.pad(tissues, ((0, 0), (2, 0)))), axis=1)
    # It is measured at the centre of each cell, and changes across one by tens of percent.
    assert np.linalg.norm(stated) == pytest.approx(np.linalg.norm(errors), rel=0.3)
    assert np.median(errors / np.linalg.norm(exact, axis=1)) < 0.01


def test_signals_are_kept_by_value():
    tissues = np.log([[900.0, 80.0]])
    kept, again, other = (signals_of(tq.IPFSE(esp_ms=esp_ms), tissues) for esp_ms in (6, 6, 5))
    assert kept is again
    np.testing.assert_allclose(other[0, 1] / other[0, 0], np.exp(-5 / 80))


@pytest.mark.parametrize(
    "pattern", [tq.Pattern("halton", 3, elliptical=True), tq.Pattern("radial", readouts=5)], ids=str
)
def test_the_misfit_on_a_subspace_is_that_of_the_contrasts(pattern):
    scan, rng = small_scan((8, 8), pattern, SMALL_IPFSE), np.random.default_rng(0)
    problem, kspace = problem_of(scan, "tissue").at_slice(0), noisy(arguments(scan))
    assert problem.sampling.filled.any()
    rows = sampled_rows(kspace, problem.sampling.weights).values
    lines = as_lines(line_positions(problem.sampling.weights), problem.sampling.weights[0].size, rows)
    basis = (
        np.linalg.qr(rng.normal(size=(12, 5, 2)) @ [1, 1j])[0]
        / np.sqrt(problem.sampling.filled_density)[:, None]
    )
    images = rng.normal(size=(5, 8, 8, 2)) @ [1, 1j]

    @jax.jit
    def both(images):
        whole = problem.operator()
        small = SubspaceOperator(whole.coils, problem.sampling, Subspace.of(problem.sampling, basis, False))
        samples, data = (one.from_kspace(kspace, scan.sigma) for one in (whole, small))
        cost, gradient = whole.misfit(jnp.tensordot(basis, images, 1), samples)
        expected = cost + whole.misfit_constant(samples), jnp.tensordot(basis.conj().T, gradient, 1)
        return (
            expected,
            small.misfit(images, data),
            small.misfit_beyond(3, images, small.from_kspace(lines, scan.sigma)),
        )

    expected, found, beyond = both(images)
    leading = both(images * (np.arange(5) < 3)[:, None, None])[0]
    assert found[0] == pytest.approx(float(expected[0]), rel=1e-9)
    assert beyond[0] == pytest.approx(float(expected[0] - leading[0]), rel=1e-9)
    size = 1e-9 * np.abs(expected[1]).max()
    np.testing.assert_allclose(found[1], expected[1], atol=size)
    np.testing.assert_allclose(beyond[1], expected[1].at[:3].add(-leading[1][:3]), atol=size)


def test_virtual_coils_keep_all_of_dependent_channels():
    coils = tq.phantoms.coils((8, 8), 3).reshape(3, -1)
    many = (np.random.default_rng(0).normal(size=(7, 3, 2)) @ [1, 1j]) @ coils
    few = np.asarray(virtual_coils(jnp.asarray(many))[:3])
    np.testing.assert_allclose(few.conj().T @ few, many.conj().T @ many, atol=1e-10)


@pytest.mark.parametrize("length", [1, 7, 8, 61])
def test_the_largest_is_found_wherever_it_lies(length):
    values = -1 - np.random.default_rng(length).random((length, length))
    np.fill_diagonal(values, -0.5)
    np.testing.assert_array_equal(jax.vmap(index_of_largest)(values), np.arange(length))
