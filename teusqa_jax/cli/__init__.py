"""The `teusqa` command: options in, tables out."""

import atexit
import gc
import importlib.metadata
import os
import sys
import warnings
from typing import Annotated

import jax
import typer

from ..errors import InputError, ResultWarning
from ..runtime.devices import widen_thread_pool
from ..runtime.progress import progress_in_logs
from ..runtime.xla_options import compile_without_unrolling
from . import (
    cache,
    comparing,
    designing,
    fitting,
    planning,
    predicting,
    reconstructing,
    simulating,
    verifying,
)
from .groups import with_groups

app = typer.Typer(
    add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False
)
for _command in (
    planning.plan,
    predicting.evaluate,
    comparing.compare,
    predicting.pattern,
    verifying.montecarlo,
    designing.design,
    simulating.simulate,
    reconstructing.reconstruct,
    fitting.fit,
    verifying.retest,
    verifying.paper,
    predicting.demo,
):
    app.command()(with_groups(_command))


def _print_version(asked: bool) -> None:
    if asked:
        print(importlib.metadata.version("teusqa-jax"))
        raise typer.Exit


@app.callback()
def _start(
    coordinator: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Run on several hosts: where process 0 listens.")
    ] = None,
    processes: Annotated[int, typer.Option(min=1, help="How many processes take part.")] = 1,
    process_id: Annotated[
        int, typer.Option(min=0, help="Which one this is. Process 0 prints and writes.")
    ] = 0,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Predict, verify and design the time efficiency of undersampled quantitative MRI."""
    if process_id >= processes or (coordinator is None) != (processes == 1):
        raise InputError(
            "Several processes each need --coordinator, --processes and their own --process-id, from 0."
        )
    if coordinator is not None:
        if not coordinator.rpartition(":")[2].isdigit():
            raise InputError(f"--coordinator takes HOST:PORT, but got {coordinator!r}.")
        # The collectives library reports on standard output, which belongs to the result.
        sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace")
        os.dup2(2, 1)
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            coordinator_bind_address=coordinator,
            cluster_detection_method="deactivate",
        )
    jax.config.update("jax_enable_x64", True)
    cache.keep_compiled_code()


def _quieten_warnings() -> None:
    """Results print their own warnings, and trouble with the cache only costs time."""
    show = warnings.showwarning

    def show_unless_handled(message: Warning | str, *details: object) -> None:
        if not cache.heal(str(message)):
            show(message, *details)  # type: ignore[arg-type]

    warnings.simplefilter("ignore", ResultWarning)
    warnings.filterwarnings("always", ".*persistent compilation cache")
    warnings.showwarning = show_unless_handled  # type: ignore[assignment]


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # The process is ours, so JAX has not started yet.
        widen_thread_pool()
        compile_without_unrolling()
        # What the imports made lives to the end. Looking for garbage in it takes half a second on leaving.
        gc.freeze()
        atexit.register(gc.freeze)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings(), progress_in_logs(), cache.keeping_traced_programs():
            _quieten_warnings()
            app(arguments, prog_name="teusqa", obj=sys.argv[1:] if arguments is None else arguments)
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(f"Error: {error}. Check the path, its permissions and the free space.", file=sys.stderr)
        sys.exit(2)
