"""A user's program, written against the first release, commit 35d5647, and all that such a program can use.

`python program.py FOLDER`, run with that release installed, wrote the files beside this one. Its
figures are left out.
"""

import inspect
import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import typer

import teusqa_jax as tq

SEQUENCE = "--ti-ms 2000,50,500 --tr-ms 2500 --etl 4 --esp-ms 25"
MONTE_CARLO = f"montecarlo {SEQUENCE} --channels 4 --phantom checkerboard --matrix 16x16 --acceleration 2x2"
RECONSTRUCT = f"reconstruct kspace.npz {SEQUENCE} --coils coils.npz --axes sqcyz"


def head(shape=(16, 16), pattern=None, **options):
    model = tq.IPFSE(ti_ms=(2000, 50, 500), tr_ms=2500, etl=4, esp_ms=25)
    pattern = pattern or tq.Pattern("halton", (2, 2))
    return tq.Scan(model, tq.phantoms.head(shape), tq.phantoms.coils(shape, 4), pattern, **options)


def kspace_of(scan):
    clean = tq.simulate(scan.model, scan.theta, scan.coils, scan.mask)
    return tq.add_noise(clean, scan.mask, scan.sigma, jax.random.key(0))


def results():
    scan = head()
    images = tq.adjoint(kspace_of(head(pattern=tq.Pattern("regular", 1))), scan.coils, np.ones((12, 16, 16)))
    return {
        "scan": scan,
        "exact": tq.evaluate(scan),
        "drawn": tq.evaluate(scan, method="matrix-free", draws=8, tolerance=0.05, key=3),
        "costs": tq.leave_one_out(scan),
        "reconstruction": tq.reconstruct(scan.model, kspace_of(scan), scan.coils, scan.mask, scan.sigma),
        "fit": tq.fit(scan.model, np.asarray(images), roi=scan.roi, sigma=scan.sigma),
    }


def numbers(found):
    roi = found["scan"].roi
    return {
        "eta": list(found["exact"].eta.values()),
        "variance": found["exact"].variance,
        "g_factor": found["exact"].g_factor,
        "eta_kept": list(found["costs"].eta_kept.values()),
        "drawn_eta": list(found["drawn"].eta.values()),
        "drawn_variance": found["drawn"].variance,
        "reconstruction": np.asarray(found["reconstruction"].theta)[roi],
        "fit": np.asarray(found["fit"].theta)[roi],
    }


def arguments(function):
    """Name, kind and default of each. A default that is no plain value counts only as being there."""
    plain = (int, float, str, tuple, type(None))
    return [
        [
            p.name,
            p.kind.name,
            "required"
            if p.default is p.empty
            else repr(p.default)
            if isinstance(p.default, plain)
            else "other",
        ]
        for p in inspect.signature(function).parameters.values()
    ]


def public(thing):
    return sorted(name for name in dir(thing) if not name.startswith("_"))


def surface(found):
    """The names, arguments, attributes and flags that a program can use."""
    from teusqa_jax.cli import app

    names, signatures = [], {}
    for module in (tq, tq.patterns, tq.phantoms, tq.io, tq.plots):
        for name in module.__all__:
            label, value = f"{module.__name__}.{name}", getattr(module, name)
            names.append(label)
            if callable(value) and not (inspect.isclass(value) and issubclass(value, BaseException)):
                signatures[label] = arguments(value)
            for method in public(value) if inspect.isclass(value) else ():
                names.append(f"{label}.{method}")
                if inspect.isfunction(member := getattr(value, method)) or inspect.ismethod(member):
                    signatures[f"{label}.{method}"] = arguments(member)
    names += [f"{kind}.{name}" for kind, result in found.items() for name in public(result)]
    root = typer.main.get_command(app)
    for name, command in {"teusqa": root, **root.commands}.items():
        for option in command.params:
            names += [
                f"{name} {flag}" for flag in (*option.opts, *option.secondary_opts) if flag.startswith("-")
            ]
    return {"names": sorted(names), "signatures": signatures}


def write_scan_files():
    """Two slices of k-space, and their coils, in the working folder."""
    scan = head((2, 16, 16))
    np.savez_compressed("kspace.npz", np.asarray(kspace_of(scan), np.complex64))
    np.savez_compressed("coils.npz", scan.coils.astype(np.complex64))


if __name__ == "__main__":
    import contextlib

    from teusqa_jax.cli import main

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", tq.ResultWarning)
    with contextlib.chdir(sys.argv[1]):
        found = results()
        Path("surface.json").write_text(json.dumps(surface(found), separators=(",", ":")) + "\n")
        np.savez_compressed("numbers.npz", **numbers(found))
        write_scan_files()
        for command in (f"{MONTE_CARLO} --runs 8 --out runs", f"{RECONSTRUCT} --out maps"):
            with contextlib.suppress(SystemExit):
                main(command.split())
