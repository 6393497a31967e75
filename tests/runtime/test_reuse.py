"""Stored work is reused only if everything that decides it is the same."""

import dataclasses
import inspect
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import teusqa_jax as tq
from teusqa_jax.errors import StaleStateError
from teusqa_jax.runtime.checkpoints import fingerprint, full_fingerprint

pytestmark = pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
SHAPE = (1, 8, 8)


def decay(longest_ms=np.inf, spread=7.0, order=1):
    """A user's model, whose versions all give a typical tissue the same signal."""

    class Decay(tq.SignalModel):
        terms: int = eqx.field(static=True, default=order)
        parameters = (
            tq.Parameter("T2", "ms", 70.0, spread),
            tq.Parameter("a", "", 1.0, 0.1, log=False),
            tq.Parameter("b", "", 1.0, 0.1, log=False),
        )

        def signal(self, t2_ms, a, b):
            return jnp.exp(-jnp.array([10, 20, 40, 80]) / jnp.minimum(t2_ms, longest_ms)) * jnp.array(
                [a, b, 1, 1]
            )

        def shots(self):
            return [tq.Shot(1000.0, range(4))]

    return Decay()


MODELS = decay(longest_ms=500), decay(spread=3.0), decay(order=2)


def scan_of(model=None, **changes):
    tissue = tq.phantoms.head(SHAPE).replace(a=1.0, b=1.0)
    options = {"known": {"a": 1.0, "b": 1.0}, "known_sd": {"a": 0.05}, "sigma": 0.01} | changes
    coils = options.pop("coils", tq.phantoms.coils(SHAPE, 2))
    return tq.Scan(model or decay(), tissue, coils, options.pop("mask", tq.Pattern("regular", 1)), **options)


def test_each_input_of_a_volume_counts(tmp_path):
    scan, finished = scan_of(), {}
    for key in (0, 1):
        tq.io.write_raw(tmp_path / f"{key}.h5", scan, key=key)
    raw, other = (tq.io.read_raw(tmp_path / f"{key}.h5") for key in (0, 1))
    usual = {
        "raw": raw,
        "model": scan.model,
        "coils": scan.coils,
        "known": {"a": 1.0, "b": 1.0},
        "known_sd": {"a": 0.05},
    }
    assert [tq.reconstruct_volume(**usual, finished=finished).reused for _ in range(2)] == [0, 1]
    changes = {
        "raw": [other, dataclasses.replace(raw, measured=(0.0, 0.8))],
        "model": MODELS,
        "coils": [0.9 * scan.coils],
        "sigma": [0.02],
        "noise_covariance": [np.diag([1e-4, 2e-4])],
        "virtual_coils": [1],
        "prior": [tq.Prior.default(scan.model, 2.0)],
        "max_iterations": [3],
        "known": [{"a": 1.0, "b": 0.9}, {"T2": 70.0, "a": 1.0}],
        "known_sd": [{"b": 0.05}, {"a": 0.04}, None],
        "estimator": ["map"],
        "roi": [np.ones(SHAPE)],
        "smoothness": [1.0],
    }
    # Compressed slices are refused without compression, and others are as good with it. Blocks have a test
    # of their own.
    assert {*changes, "finished", "on_progress", "compress", "blocks"} == set(
        inspect.signature(tq.reconstruct_volume).parameters
    )
    for name, values in changes.items():
        for value in values:
            with pytest.raises(StaleStateError):
                tq.reconstruct_volume(**usual | {name: value}, finished=finished)

    del finished[0]["inputs"]
    assert "earlier release" in " ".join(tq.reconstruct_volume(**usual, finished=finished).warnings)


@pytest.mark.release
@pytest.mark.unoptimised
def test_each_input_of_a_monte_carlo_experiment_counts():
    scan, saved = scan_of(), []
    tq.monte_carlo(scan, 2, on_checkpoint=saved.append)
    assert tq.monte_carlo(scan, 3, resume=saved[-1]).reused == 2
    scans = [
        *map(scan_of, MODELS),
        scan_of(scan.model, known_sd={"b": 0.05}),
        scan_of(scan.model, sigma=0.02),
        scan_of(scan.model, coils=0.9 * scan.coils),
        scan_of(scan.model, mask=2.0 * scan.mask),
    ]
    options = {"key": 1, "max_iterations": 3, "single_precision": True, "estimator": "map", "finer": 2}
    for changed, own in [*((one, {}) for one in scans), *((scan, dict([item])) for item in options.items())]:
        with pytest.raises(StaleStateError):
            tq.monte_carlo(changed, 3, resume=saved[-1], **own)


def test_a_static_setting_counts_even_where_no_typical_signal_shows_it():
    few, many = (tq.MRF(etl=20, states=states) for states in (32, 64))
    assert fingerprint(few) == fingerprint(many) and full_fingerprint(few) != full_fingerprint(many)


@pytest.mark.release
@pytest.mark.unoptimised
def test_a_folder_is_replaced_as_a_whole_or_not_at_all(teusqa, monkeypatch):
    def contents():
        return {path.name: path.read_bytes() for path in Path("q").iterdir()}

    def refuse(*_, **__):
        raise tq.InputError("It does not fit.")

    played = "--sequence spgr --matrix 8x6 --pulseq --readout 4 --fov-mm 32x192x160 --out q --overwrite"
    teusqa.json("pattern --acceleration 1", played)
    before = contents()
    with monkeypatch.context() as patch:
        patch.setattr("teusqa_jax.cli.figures.pattern", refuse)
        teusqa.refusal("pattern --acceleration 2 --flip-deg 3,18", played)
    assert contents() == before

    monkeypatch.setattr(tq.io, "write_pulseq", refuse)
    monkeypatch.setattr(tq, "design_pattern", lambda scan, **_: tq.evaluate(scan, "full"))
    assert "saved in q without" in teusqa.refusal(
        "design --acceleration 1 --flip-deg 3,18 --channels 1", played
    )
    assert set(before) - set(contents()) == {"scan.seq", "shot.png"}
    assert (
        tq.io.load_result("q")["protocol"]["flip_deg"]
        == tq.io.read_protocol("q/protocol.toml").flip_deg.tolist()
        == [3, 18]
    )
