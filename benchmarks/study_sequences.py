"""Real pulses and gradient echoes: predictions against Monte Carlo, and designs on unseen tissue."""

from collections.abc import Iterator

import numpy as np

import teusqa_jax as tq

from .measuring import Row, phantom_scan, row

# Each is accelerated about as far as its contrasts and eight coils allow.
USEFUL = {
    "SPGR": (tq.SPGR(te_ms=(3, 6, 9, 12)), 4),
    "Look-Locker": (tq.LookLocker(), 8),
    "MP2RAGE": (tq.MP2RAGE(), 2),
    "QALAS": (tq.QALAS(), 3),
    "fingerprinting": (tq.MRF(), 64),
}
B1_RANGE = {"B1": [0.8, 0.9, 1.1, 1.2]}


def monte_carlo() -> Iterator[Row]:
    for name, (model, acceleration) in USEFUL.items():
        scan = phantom_scan("head", (32, 32), model, pattern=tq.Pattern("halton", acceleration), snr=100)
        result = tq.monte_carlo(scan, 50)
        for parameter, eta in result.eta.items():
            figure = f"{name}, R = {acceleration}, {result.not_converged} not converged: η {parameter}"
            yield row(figure, eta, "/s", result.predicted.eta[parameter], "predicted")


def mismatch() -> Iterator[Row]:
    for acceleration in (1, 32):
        scan = phantom_scan("head", (48, 48), pattern=tq.Pattern("halton", acceleration))
        for name, value, parameter in (
            ("B1", 0.8, "T2"),
            ("inversion", 0.95, "T1"),
            ("time_bandwidth", 2, "T2"),
        ):
            result = tq.monte_carlo(scan, 20, mismatch={name: value})
            measured, predicted = (100 * one.mismatch[name][parameter] for one in (result, result.predicted))
            yield row(
                f"R = {acceleration}, {name} = {value}: error of {parameter}",
                measured,
                "%",
                predicted,
                "predicted",
            )


def robust() -> Iterator[Row]:
    shape, every_b1 = (48, 48), {"B1": np.linspace(0.8, 1.2, 9).tolist()}
    designed = tq.design_sequence(phantom_scan("head", shape), mismatch=B1_RANGE).model
    other_head = tq.Scan(tq.IPFSE(), tq.phantoms.head(shape, 3), tq.phantoms.coils(shape))
    errors = {
        "mean_without_aliasing": "mean, fully sampled",
        "mean": "mean at R = 32",
        "rms": "RMS at R = 32",
    }
    for label, unseen in (("another head", other_head), ("tubes", phantom_scan("tubes", shape))):
        start, design = (
            tq.evaluate(unseen.replace(model=m), "full", mismatch=every_b1) for m in (unseen.model, designed)
        )
        for name in design.eta:
            for key, kind in errors.items():
                worst = [100 * max(abs(c[name][key]) for c in one.budget.values()) for one in (design, start)]
                yield row(f"{label}: worst error of {name}, {kind}", worst[0], "%", worst[1], "the paper's")
            yield row(f"{label}: η {name}", design.eta[name], "/s", start.eta[name], "the paper's")


def train() -> Iterator[Row]:
    seen, unseen = (
        phantom_scan(name, (32, 32), tq.MRF(), pattern=tq.Pattern("halton", 64)) for name in ("head", "tubes")
    )
    designed = tq.design_sequence(seen).model
    for label, scan in (("head", seen), ("unseen tubes", unseen)):
        start, design = (tq.evaluate(scan.replace(model=model), "full") for model in (scan.model, designed))
        for name, eta in design.eta.items():
            yield row(
                f"designed train, {label}: η {name}", eta, "/s", start.eta[name], "the sinusoidal one's"
            )
    yield row("its largest step", np.abs(np.diff(designed.flip_deg)).max(), "°")
