"""The checkpoint file of a Monte Carlo experiment."""

from pathlib import Path

from ..runtime.checkpoints import load_state, save_state
from ..workflows.validation.tally import Tally


def save_tally(path: str | Path, tally: Tally) -> None:
    """Store the state of a Monte Carlo experiment, replacing the previous one.

    Args:
        path: Ending in .npz.
        tally: What `monte_carlo` passes to its `on_checkpoint`.
    """
    save_state(Path(path), {name: value for name, value in vars(tally).items() if value is not None})


def load_tally(path: str | Path) -> Tally | None:
    """Read the state that `save_tally` stored.

    Args:
        path: Its file.

    Returns:
        The state for `monte_carlo(resume=…)`, or None if there is none yet.
    """
    return Tally(**load_state(Path(path))) if Path(path).exists() else None
