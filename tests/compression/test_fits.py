"""Compressed fits against the same fits as they stand, also where compression has to give way."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import teusqa_jax as tq
from tests import measured
from tests.references import arguments, noisy
from teusqa_jax.errors import StaleStateError
from teusqa_jax.inference import minimise
from teusqa_jax.runtime import programs
from teusqa_jax.workflows.compression import attempts

SHAPE = (16, 16)
MODEL = tq.FSE(etl=32, esp_ms=8)
pytestmark = pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")


def board(model=MODEL, pattern=None, shape=SHAPE, snr=50, channels=6, **maps):
    """It has no empty voxels, among whose shallow optima rounding would decide."""
    tissue = tq.phantoms.checkerboard(shape).replace(**maps)
    return tq.Scan(
        model, tissue, tq.phantoms.coils(shape, channels), pattern or tq.Pattern("halton", 4), snr=snr
    )


def fitted(scan, kspace=None, **options):
    kspace = noisy(arguments(scan)) if kspace is None else kspace
    options = {"tolerance": 0.01, "max_iterations": 200} | options
    return tq.reconstruct(scan.model, kspace, scan.coils, scan.mask, scan.sigma, **options)


def sds_apart(scan, first, second):
    variance = tq.posterior_variance(*arguments(scan)._replace(theta=second.theta))
    return np.sqrt(np.mean((first.theta - second.theta) ** 2 / variance))


def assert_same_optimum(scan, kspace=None, **options):
    small, whole = (fitted(scan, kspace, compress=choice, **options) for choice in (True, False))
    assert small.converged and whole.converged and whole.compression is None
    # Each stops within 0.01 SD of its optimum, and those may be 0.005 apart. Both are estimates.
    assert sds_apart(scan, small, whole) < 0.05
    # So that results stack, whatever became of each.
    assert jax.tree.structure(small) == jax.tree.structure(whole)
    assert small.cost == pytest.approx(float(whole.cost), rel=2e-3)
    return small


def test_it_is_the_fit_of_the_problem_as_it_stands():
    used = assert_same_optimum(board()).compression
    assert used.rank < 16 and used.table and used.error < 0.005


@pytest.mark.release
@pytest.mark.unoptimised
@pytest.mark.parametrize(
    "model, pattern, maps",
    [
        (tq.IPFSE(), None, {}),
        (tq.GRASE(etl=16), None, {"B0": np.linspace(-240, 240, 16) * np.ones((16, 1))}),
        (tq.SPGR(te_ms=(2, 4, 6, 8)), tq.Pattern("halton", 2), {}),
        (tq.LookLocker(), tq.Pattern("radial", 2), {}),
        (tq.MP2RAGE(), tq.Pattern("halton", 1), {}),
        (tq.QALAS(), tq.Pattern("halton", 2), {}),
        (tq.MRF(etl=100, states=8), None, {}),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, tq.SignalModel) else "",
)
def test_so_it_is_for_every_built_in_sequence(model, pattern, maps):
    assert assert_same_optimum(board(model, pattern, snr=100, **maps)).compression is not None


def test_a_high_snr_takes_more_directions():
    assert assert_same_optimum(board(snr=20_000)).compression.rank > fitted(board()).compression.rank


@pytest.mark.parametrize("rank", [3, 4])
def test_the_stated_error_is_the_true_one(rank):
    """The truth has a stimulated echo, which the fitted model and its directions lack."""
    scan = board()
    kspace = noisy(arguments(scan.replace(model=MODEL.with_pulses(b1=0.8))))
    small, whole = (fitted(scan, kspace, compress=choice) for choice in (tq.Compression(rank), False))
    assert not small.converged and small.distance < 0.01
    # The estimate takes one Newton step, and leaves out aliasing.
    assert 0.5 < small.compression.error / sds_apart(scan, small, whole) < 2


def test_a_failed_check_is_refined(monkeypatch):
    monkeypatch.setattr(attempts, "_AIM", 1000)
    assert assert_same_optimum(board()).compression.rank == 4 + attempts._REFINING_DIRECTIONS


class Narrow(tq.SignalModel):
    """Its table ends at a T2 of about 20 ms, and the next at 25."""

    parameters = (tq.Parameter("T2", "ms", 10.0, 1.2),)

    def signal(self, t2_ms):
        return jnp.exp(-8.0 * jnp.arange(1, 33) / t2_ms)

    def shots(self):
        return MODEL.shots()


@pytest.mark.release
@pytest.mark.unoptimised
def test_tissue_outside_the_table_is_solved_in_full():
    scan = board(Narrow(), snr=500)
    assert not fitted(scan, compress=tq.Compression(16)).converged
    assert assert_same_optimum(scan).compression is None


def test_without_a_table_the_model_is_projected(monkeypatch):
    monkeypatch.setattr(attempts, "SIGNALS_PER_VOXEL", 0)
    assert assert_same_optimum(board()).compression.table is None


def test_fewer_channels_for_the_steps_leave_the_optimum_alone():
    scan = board()
    few, every = (fitted(scan, compress=tq.Compression(12, channels, 96)) for channels in (2, 6))
    assert few.converged and sds_apart(scan, few, every) < 0.03


def test_nor_do_they_keep_a_lattice_from_converging():
    """Only the coils can unfold it, and the weak channels tell most about what is hard to unfold."""
    scan = board(pattern=tq.Pattern("regular", (2, 2)))
    few, every = (fitted(scan, compress=tq.Compression(12, channels, 96)) for channels in (2, 6))
    assert few.converged and sds_apart(scan, few, every) < 0.03
    assert few.iterations <= every.iterations + minimise._ITERATIONS_WITH_FEW_CHANNELS


def test_another_sequence_of_that_size_compiles_only_its_table(monkeypatch):
    sizes, scan = tq.Compression(12, 6, 96), board(measured.SaturationRecovery(np.geomspace(50, 5000, 32)))
    kspace = noisy(arguments(scan))
    fitted(board(), compress=sizes)
    names, stored = [], programs.stored
    monkeypatch.setattr(
        programs, "stored", lambda function, *rest: names.append(function.__name__) or stored(function, *rest)
    )
    assert fitted(scan, kspace, compress=sizes).converged
    assert names == ["_signals_of_batch"]


@pytest.mark.release
@pytest.mark.unoptimised
def test_given_its_sizes_it_works_under_jit_and_grad():
    scan = board(shape=(2, 8, 8))
    kspace, eager = noisy(arguments(scan)), fitted(scan)

    def mean_t2(esp_ms, compress):
        model = tq.FSE(etl=32, esp_ms=esp_ms)
        found = tq.reconstruct(
            model, kspace, scan.coils, scan.mask, scan.sigma, tolerance=0.01, compress=compress
        )
        return found.theta[..., 2].mean(), found

    slope, found = jax.jit(jax.grad(mean_t2, has_aux=True))(8.0, eager.compression)
    assert found.converged.all() and found.compression.error.shape == eager.compression.error.shape == (2,)
    assert sds_apart(scan, found, eager) < 0.03
    # T2 is in proportion to the echo spacing.
    assert slope == pytest.approx(1 / 8, rel=0.01)


@pytest.mark.release
@pytest.mark.unoptimised
def test_and_under_vmap_and_shard_map_with_a_model_that_has_no_arrays():
    class Wide(Narrow):
        parameters = (tq.Parameter("T2", "ms", 70.0, 3.0),)

    scan = board(Wide(), shape=(8, 8))
    kspace, eager = noisy(arguments(scan)), fitted(scan)
    mesh = jax.make_mesh((1,), ("runs",), axis_types=(jax.sharding.AxisType.Auto,))
    runs = jax.sharding.PartitionSpec("runs")
    each = jax.vmap(lambda data: fitted(scan, data, compress=eager.compression))
    found = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=runs, out_specs=runs))(np.stack([kspace] * 2))
    assert found.converged.all() and found.compression.rank == eager.compression.rank
    assert sds_apart(scan, found, eager) < 0.03


def test_sizes_that_cannot_be_used_are_refused():
    for compress, message in (
        (tq.Compression(33), "32 contrasts"),
        (tq.Compression(4, 7), "6 channels"),
        (tq.Compression(4, table=10**6), "past the limit"),
        ("yes", "True, False or a Compression"),
    ):
        with pytest.raises(tq.InputError, match=message):
            fitted(board(), compress=compress)
    with pytest.raises(tq.InputError, match="whole number"):
        tq.Compression(2.5)
    with pytest.raises(tq.InputError, match="True or False"):
        tq.evaluate(board(), compress=tq.Compression(4))


def test_monte_carlo_reports_it_and_resumes(tmp_path):
    scan, path = board(), tmp_path / "runs.npz"
    tq.monte_carlo(scan, 2, on_checkpoint=lambda tally: tq.io.save_tally(path, tally))
    resumed, fresh = tq.monte_carlo(scan, 4, resume=tq.io.load_tally(path)), tq.monte_carlo(scan, 4)
    assert resumed.eta == fresh.eta
    assert resumed.to_dict()["compression"] == fresh.to_dict()["compression"] is not None
    whole = tq.monte_carlo(scan, 4, compress=False)
    assert whole.compression is None and whole.cv["T2"] == pytest.approx(fresh.cv["T2"], rel=0.01)
    with pytest.raises(StaleStateError, match="compressed"):
        tq.monte_carlo(scan, 4, resume=tq.io.load_tally(path), compress=False)


def test_programs_that_compile_ahead_are_the_ones_that_run(tmp_path, monkeypatch):
    scan, names, stored = board(channels=2, shape=(1, 8, 8)), [], programs.stored
    np.save(tmp_path / "k.npy", noisy(arguments(scan)))
    raw = tq.io.read_raw(tmp_path / "k.npy", axes="sqcyz")
    monkeypatch.setattr(
        programs, "stored", lambda function, *rest: names.append(function.__name__) or stored(function, *rest)
    )
    assert tq.reconstruct_volume(raw, MODEL, coils=scan.coils, sigma=scan.sigma).compression
    stages = ["prepared_slice", "start_fit", "continue_fit", "checked", "_with_sds"]
    assert [name for name in names if name in stages] == stages


def test_raw_data_give_the_same_maps_and_residual(teusqa):
    """The truth has a stimulated echo, most of which lies outside the subspace. χ² must still show it."""
    scan = board(shape=(2, 16, 16))
    np.save("k.npy", noisy(arguments(scan.replace(model=MODEL.with_pulses(b1=0.8)))))
    np.save("coils.npy", scan.coils)
    command = (
        f"reconstruct k.npy --axes sqcyz --coils coils.npy --sequence fse --esp-ms 8 --sigma {scan.sigma}"
    )
    small, whole = teusqa.json(command, "--out small"), teusqa.json(command, "--no-compress --out whole")
    assert small["compression"]["rank"] < 32 and whole["compression"] is None
    for ours, theirs in zip(small["slices"], whole["slices"], strict=True):
        assert ours["chi_square"] == pytest.approx(theirs["chi_square"], rel=1e-3) and ours["chi_square"] > 2
    first, second = (tq.io.load_result(folder)["maps"] for folder in ("small", "whole"))
    # Each stops within 0.1 SD of its optimum, and 8 draws give the mean SD to about 1%.
    assert np.sqrt(np.mean(((first["T2"] - second["T2"]) / second["T2_sd"]) ** 2)) < 0.2
    assert first["T2_sd"].mean() == pytest.approx(second["T2_sd"].mean(), rel=0.03)
    shutil.copytree("small/checkpoints", "resumed/checkpoints")
    assert "compressed" in teusqa.refusal(command, "--no-compress --out resumed")


def test_fit_takes_a_table_and_the_model_itself_where_that_fails():
    class Slow(Narrow):
        parameters = (tq.Parameter("T2", "ms", 30.0, 1.5),)

        def signal(self, t2_ms):
            return jnp.mean(jax.vmap(super().signal)(t2_ms * jnp.linspace(0.9, 1.1, 30)), 0)

    t2_ms = np.append(np.linspace(20, 100, 60), [400, 500])
    images = jax.vmap(Slow().signal)(t2_ms).T + np.random.default_rng(0).normal(0, 1e-3, (32, 62))
    small, whole = (tq.fit(Slow(), images, sigma=1e-3, magnitude=False, compress=c) for c in (True, False))
    assert small.compression.error < 0.05 and whole.compression is None
    # Each stops within 0.01 SD of its optimum.
    assert np.all(
        np.abs(small.maps["T2"] - whole.maps["T2"]) < (small.compression.error + 0.02) * whole.sd["T2"]
    )
    np.testing.assert_allclose(small.sd["T2"], whole.sd["T2"], rtol=2e-3)
    assert tq.fit(Narrow(), images, sigma=1e-3, magnitude=False).compression is None
