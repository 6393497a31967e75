"""Print each figure beside its baseline. Every case runs in its own process, so that its peak memory is
its own."""

import argparse
import compileall
import importlib
import json
import os
import platform
import subprocess
import sys
from pathlib import Path

SPEED = {
    "exact": "speed_exact:against_lapack",
    "jacobian": "speed_exact:against_jacobian",
    "sweep": "speed_exact:sweep",
    "scaling": "speed_exact:scaling",
    "full-size": "speed_iterative:full_size",
    "reconstruction": "speed_iterative:reconstruction",
    "gradient": "speed_gradients:of_eta",
    "fit-gradient": "speed_gradients:of_reconstruction",
    "bart": "speed_bart:against_bart",
    "iteration": "study_trajectories:iteration",
    "start-up": "speed_commands:start_up",
    "kernels": "speed_kernels:costs",
}
LONG_JOBS = {
    "bart-radial": "speed_bart:radial_against_bart",
    "growth": "speed_growth:growth",
    "fingerprinting": "speed_fingerprinting:against_blochsim",
    "train-gradient": "speed_gradients:of_fingerprinting",
    "warm": "speed_release:warm_calls",
    "long-trains": "speed_release:long_trains",
    "jobs": "speed_release:jobs",
    "contrasts": "speed_iterative:growth_with_contrasts",
    "monte-carlo": "speed_release:monte_carlo",
    "volume": "speed_release:volume",
    "design": "speed_release:design",
    "sreg": "speed_release:sreg",
    "subspace": "speed_subspace:against_subspace",
    "pipeline-subspace": "speed_subspace:subspace",
    "pipeline-llr": "speed_subspace:llr",
    "pipeline-sense": "speed_subspace:sense",
    "pipeline-sense-4": "speed_subspace:sense_at_4",
    "multi-slice": "speed_large:multi_slice",
    "sequence-file": "study_simulator:file_against_closed_form",
    "whole-head": "speed_large:whole_head",
    "plan": "study_planning:opening_question",
}
STUDIES = {
    "shortcut": "study_prediction:shortcut",
    "coverage": "study_prediction:coverage",
    "compression": "study_compression:against_whole",
    "vials": "study_estimator:vials",
    "air": "study_estimator:phantoms",
    "ellipse": "study_estimator:ellipse",
    "finer": "study_estimator:finer",
    "measured": "study_measured:images_and_kspace",
    "patterns": "study_design:patterns",
    "joint": "study_design:joint",
    "blocks": "study_design:blocks",
    "sequences": "study_sequences:monte_carlo",
    "mismatch": "study_sequences:mismatch",
    "robust": "study_sequences:robust",
    "train": "study_sequences:train",
    "train-aliasing": "speed_release:fingerprinting_design",
    "trajectories": "study_trajectories:monte_carlo",
    "angles": "study_trajectories:angles",
    "smooth-vials": "study_smoothing:vials",
    "smooth-head": "study_smoothing:head",
    "lesion": "study_smoothing:lesion",
    "smooth-rat": "study_smoothing:rat",
    "estimators": "study_pipelines:side_by_side",
    "for-llr": "study_pipelines:design_for_llr",
    "rat-estimators": "study_pipelines:rat",
    "export": "study_pulseq:in_vivo_export",
    "loop": "study_pulseq:closed_loop",
    "apparent-t1": "study_simulator:apparent_t1",
    "brain": "study_planning:brain",
    "pilot": "study_planning:pilot",
    "cross-talk": "study_planning:cross_talk",
    "in-vivo": "speed_commands:in_vivo",
}
CASES = SPEED | LONG_JOBS | STUDIES


def run_here(name: str) -> None:
    import jax

    from .measuring import Skipped

    jax.config.update("jax_enable_x64", True)
    module, function = CASES[name].split(":")
    try:
        rows = list(getattr(importlib.import_module(f"benchmarks.{module}"), function)())
    except Skipped as reason:
        rows = [{"figure": f"skipped: {reason}"}]
    print(
        json.dumps(
            {"case": name, "device": jax.devices()[0].device_kind, "jax": jax.__version__, "rows": rows}
        )
    )


def describe(row: dict) -> str:
    def number(key: str) -> str:
        return f"{row[key]:.4g} {row['unit']}".strip()

    text = f"  {row['figure']:<62}" + (f"{number('value'):>12}" if "value" in row else "")
    if "baseline" in row:
        text += f"   {row['value'] / row['baseline']:.3g}× {row['against']} ({number('baseline')})"
    return text


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default the short speed cases")
    parser.add_argument("--speed", action="store_true", help="every speed figure, on the device JAX finds")
    parser.add_argument("--all", action="store_true", help="the studies too (hours on two cores)")
    parser.add_argument("--json", action="store_true", help="print one JSON object instead")
    parser.add_argument("--here", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        return run_here(options.here)
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown case {', '.join(sorted(unknown))}; choose from {', '.join(CASES)}")
    # As pip does on installing, so that no timed command compiles our Python source.
    compileall.compile_dir(Path(__file__).parent.parent / "teusqa_jax", quiet=2)
    results = []
    for name in options.cases or (CASES if options.all else SPEED | LONG_JOBS if options.speed else SPEED):
        done = subprocess.run(
            [sys.executable, "-m", "benchmarks", "--here", name], stdout=subprocess.PIPE, check=True
        )
        results.append(json.loads(done.stdout.splitlines()[-1]))
        if not options.json:
            print(
                f"{name} (on {results[-1]['device']})",
                *map(describe, results[-1]["rows"]),
                sep="\n",
                flush=True,
            )
    if options.json:
        print(json.dumps({"machine": platform.machine(), "cores": os.cpu_count(), "cases": results}))


if __name__ == "__main__":
    main()
