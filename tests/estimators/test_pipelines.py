"""The built-in pipelines, against dense algebra, BART and Monte Carlo."""

import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import teusqa_jax as tq
from tests import bounds
from tests.references import SMALL_IPFSE, arguments, noisy, small_scan
from teusqa_jax.inference.pipeline_estimate import linearised_draw
from teusqa_jax.io.cfl import write_cfl
from teusqa_jax.workflows.estimators.subspaces import OnSubspace
from teusqa_jax.workflows.scan.scan import problem_of

pytestmark = pytest.mark.release
RANK, WEIGHT = 4, 0.01


def basis_of(scan):
    signals = np.asarray(jax.vmap(scan.model)(scan.theta.reshape(-1, 4) * [0, 0, 1, 1] + [1, 0, 0, 0])).real
    return np.linalg.svd(signals, full_matrices=False)[2][:RANK].T


def pipeline_for(name, scan, weight=WEIGHT):
    return tq.Pipeline(name, weight=weight, basis=None if name == "sense" else basis_of(scan))


@pytest.mark.unoptimised
@pytest.mark.parametrize("name", ["subspace", pytest.param("sense", marks=pytest.mark.long)])
def test_a_linear_pipelines_images_and_scatter_are_those_of_dense_algebra(name):
    scan = small_scan((8, 6), tq.Pattern("halton", 2), snr=2000)
    problem, pipeline, voxels = arguments(scan), pipeline_for(name, scan), 48
    kspace, contrasts = np.asarray(noisy(problem)), scan.model.contrasts
    found = tq.reconstruct(
        scan.model, kspace, *problem[2:], estimator=pipeline, tolerance=1e-4, compress=False
    )

    basis = np.eye(contrasts) if name == "sense" else basis_of(scan)
    taken, units = np.broadcast_to(scan.mask[:, None], kspace.shape), np.eye(basis.shape[1] * voxels)
    system = np.stack(
        [
            tq.forward((basis @ one.reshape(-1, voxels)).reshape(-1, 8, 6), scan.coils, scan.mask)[taken]
            for one in units
        ],
        1,
    )
    # The coils have a root sum of squares of 1, so the samples give each voxel a weight of 1/R.
    solver = np.linalg.solve(system.conj().T @ system + WEIGHT / 2 * units, system.conj().T)
    np.testing.assert_allclose(found.images.ravel(), solver @ kspace[taken], atol=0.01 * scan.sigma)

    # At the default tolerance, the error is below 0.1 posterior SD as an RMS over all real unknowns.
    quick = tq.reconstruct(scan.model, kspace, *problem[2:], estimator=pipeline, compress=False)
    error = (quick.images.ravel() - solver @ kspace[taken]) / scan.sigma
    assert (
        np.linalg.norm(system @ error) ** 2 + WEIGHT / 2 * np.linalg.norm(error) ** 2
        < 0.1**2 * 2 * error.size
    )

    theta, variance = found.theta.reshape(voxels, 4), []
    slopes = basis.T @ np.asarray(jax.vmap(jax.jacfwd(scan.model))(theta))
    solved = OnSubspace(pipeline.basis, None)(problem_of(scan).at_slice(0)).replace(theta=found.theta)
    shares = np.asarray(solved.operator().recovered_shares())
    for own, rows in zip(slopes, solver.reshape(-1, voxels, solver.shape[1]).swapaxes(0, 1), strict=True):
        weighted = own.conj().T * shares / shares.mean()
        curvature = (weighted @ own).real + 2 * scan.sigma**2 * scan.prior.precision()
        variance.append(scan.sigma**2 * np.sum(np.abs(np.linalg.solve(curvature, weighted @ rows)) ** 2, 1))

    # With each real number of the samples in turn as the noise, the draws add up to the variance itself.

    def draw(place, value):
        noise = jnp.zeros(kspace.size, complex).at[place].set(value * scan.sigma).reshape(kspace.shape)
        return linearised_draw(solved, pipeline, found.images, noise, 1e-5)

    each = np.flatnonzero(taken).repeat(2), np.tile([1, 1j], taken.sum())
    predicted = np.sum(jax.lax.map(lambda pair: draw(*pair), each) ** 2, 0)
    np.testing.assert_allclose(predicted[scan.roi], np.reshape(variance, (8, 6, 4))[scan.roi], rtol=1e-3)


@pytest.mark.unoptimised
@pytest.mark.skipif(not shutil.which("bart"), reason="needs the peer BART (see docs/development.md)")
def test_subspace_gives_the_images_of_bart_pics(tmp_path):
    # Unless a size divides by 4, BART's centred transform has a phase of its own.
    scan = small_scan((8, 12), tq.Pattern("halton", 2), snr=2000)
    problem, basis = arguments(scan), basis_of(scan)
    kspace = np.asarray(noisy(problem))
    found = tq.reconstruct(
        scan.model,
        kspace,
        *problem[2:],
        estimator=pipeline_for("subspace", scan),
        tolerance=1e-4,
        compress=False,
    )
    arrays = {
        "kspace": kspace.transpose(2, 3, 1, 0)[:, :, None, :, None],
        "coils": scan.coils.transpose(1, 2, 0)[:, :, None],
        "basis": basis[None, None, None, None, None],
    }
    for name, array in arrays.items():
        write_cfl(tmp_path / f"{name}.cfl", array, overwrite=False)
    command = f"bart pics -l2 -r {WEIGHT / 2} -w 1 -i 40 -B basis kspace coils out"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    theirs, ours = np.squeeze(tq.io.read_array(tmp_path / "out")), np.moveaxis(found.images, 0, -1)
    np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())


@pytest.mark.long
def test_the_linearised_scatter_of_llr_is_that_of_monte_carlo():
    scan = tq.Scan(tq.IPFSE(), tq.phantoms.head((48, 48)), tq.phantoms.coils((48, 48)))
    drawn = tq.compare_estimators(scan, ["llr"], tolerance=0.02)
    measured = tq.monte_carlo(scan, 20, key=1, finer=2, estimator=drawn.pipelines[0])
    assert drawn.rows[0]["method"] == "linearised"
    scatter = np.sqrt(measured.variance[scan.roi].mean(0))[2:]
    np.testing.assert_allclose(list(drawn.rows[0]["scatter"].values()), scatter, rtol=0.1)


@pytest.mark.long
def test_a_pipeline_has_the_gradient_of_finite_differences():
    scan = small_scan((8, 8), tq.Pattern("halton", 2))
    problem, pipeline = arguments(scan), pipeline_for("llr", scan, 0.3)
    kspace, change = noisy(problem), noisy(problem, 1) - noisy(problem)

    @jax.jit
    def mean_t2(step, weight):
        own = tq.Pipeline("llr", weight=weight, basis=pipeline.basis)
        found = tq.reconstruct(
            scan.model,
            kspace + step * change,
            *problem[2:],
            estimator=own,
            tolerance=1e-6,
            max_iterations=500,
        )
        return jnp.sum(found.theta[..., 3] * scan.roi)

    slopes, h = jax.grad(mean_t2, (0, 1))(0.0, 0.3), 0.02
    differences = mean_t2(h, 0.3) - mean_t2(-h, 0.3), mean_t2(0.0, 0.3 + h) - mean_t2(0.0, 0.3 - h)
    np.testing.assert_allclose(slopes, np.divide(differences, 2 * h), rtol=0.02)
    with pytest.raises(tq.InputError, match="cannot choose its settings"):
        jax.jit(lambda data: tq.reconstruct(scan.model, data, *problem[2:], estimator="llr").theta)(kspace)


@pytest.mark.long
@pytest.mark.parametrize("name", ["subspace", "llr"])
def test_the_chosen_settings_are_near_the_best(name):
    scan = tq.Scan(tq.IPFSE(), tq.phantoms.head((48, 48), 1), tq.phantoms.coils((48, 48)))
    problem = arguments(scan)
    kspace = noisy(problem)

    def error(estimator):
        found = tq.reconstruct(scan.model, kspace, *problem[2:5], estimator=estimator)
        return np.sqrt(np.mean((found.theta - scan.theta)[scan.roi][:, 2:] ** 2)), found.pipeline

    own, chosen = error(name)
    others = [
        tq.Pipeline(name, weight=chosen.weight * factor, basis=chosen.basis) for factor in (0.1, 0.3, 3, 10)
    ]
    others += [tq.Pipeline(name, chosen.rank + step, chosen.weight) for step in (-1, 1)]
    assert own < 1.1 * min(error(one)[0] for one in others)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("llr", "--etl 6 --matrix 2x32x32 --acceleration 4"),
        ("sense", "--sequence look-locker --matrix 2x32x32 --acceleration 2"),
        ("subspace", "--sequence look-locker --matrix 1x32x32 --pattern radial --spokes 24"),
    ],
)
def test_raw_data_give_maps_whose_sds_are_their_scatter(teusqa, tmp_path, name, options):
    # Another rank would have another bias, which the SDs do not count.
    maps, estimator = [], name + ":rank=3" * (name != "sense")
    for seed in (1, 2):
        teusqa.json(
            "simulate --snr 200 --phantom checkerboard --seed 1",
            options,
            f"--noise-seed {seed} --out s{seed}",
        )
        command = (
            f"reconstruct s{seed}/raw.h5 --coils s{seed}/coils.nii.gz --estimator {estimator} --out m{seed}"
        )
        found = teusqa.json(command)
        maps.append(tq.io.load_result(tmp_path / f"m{seed}")["maps"])
    assert (found["estimator"], found["pipeline"]["name"]) == (name, name)
    inside = (maps[0]["support"] > 0) & (maps[1]["support"] > 0)
    z = ((maps[0]["T1"] - maps[1]["T1"]) / np.hypot(maps[0]["T1_sd"], maps[1]["T1_sd"]))[inside]
    # The SD maps are good to 7%, which raises this by 1%; neighbouring voxels share their noise.
    assert np.std(z) == pytest.approx(1, rel=0.01 + bounds.of_sd(z.size / 4))
    assert np.median(maps[0]["T1"][inside]) == pytest.approx(1000, rel=0.03)
    assert teusqa.json(command, "--overwrite")["reused"]


@pytest.mark.unoptimised
def test_options_that_a_pipeline_would_ignore_are_refused(teusqa):
    scan = small_scan()
    data = scan.model, np.zeros((scan.model.contrasts, *scan.coils.shape)), scan.coils, scan.mask, scan.sigma
    with pytest.raises(tq.InputError, match="smoothness can be given only"):
        tq.reconstruct(*data, estimator="llr", smoothness="auto")
    with pytest.raises(tq.InputError, match="3 rows"):
        tq.reconstruct(*data, estimator=tq.Pipeline("llr", basis=np.eye(3)))
    with pytest.raises(tq.InputError, match="others make up"):
        tq.reconstruct(*data, estimator=tq.Pipeline("llr", basis=np.ones((SMALL_IPFSE.contrasts, 2))))
    assert "compare --estimator" in teusqa.refusal("evaluate --estimator llr")
    assert "Add --estimator" in teusqa.refusal("compare --runs 8")
    assert "whole number" in teusqa.refusal("compare --estimator llr:rank=2.5")
    assert "subspace" in teusqa.refusal("compare --estimator subspce")
    assert "Leave out --vary" in teusqa.refusal("design --vary both --estimator llr")


@pytest.mark.long
def test_a_mask_for_llr_beats_halton_and_the_mask_for_the_bound_on_another_head():
    seen, unseen = (
        tq.Scan(tq.IPFSE(), tq.phantoms.head((48, 48), n), tq.phantoms.coils((48, 48))) for n in (0, 1)
    )
    design = tq.design_pattern(seen, estimator="llr", effort=0.5)
    masks = {"llr": design.mask, "halton": seen.mask, "bound": tq.design_pattern(seen, effort=0.5).mask}
    scans = {label: unseen.replace(pattern=mask) for label, mask in masks.items()}
    own, *others = tq.compare_estimators(scans, ["llr"], key=5).rows
    assert own["scan_time_s"] <= others[0]["scan_time_s"]
    for other in others:
        assert np.prod(list(own["total"].values())) < np.prod(list(other["total"].values()))
