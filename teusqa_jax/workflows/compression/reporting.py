"""How results state their compression."""

import numpy as np

from ...inference.compression import Compression
from ...report import Record


def compression_record(used: Compression | None, refined: int | None = None) -> Record | None:
    """For JSON. `refined` counts the fits that failed their first check."""
    if used is None:
        return None
    sizes = {"rank": used.rank, "channels": used.channels, "table": used.table}
    return (
        sizes | {"error": float(np.asarray(used.error))} | ({} if refined is None else {"refined": refined})
    )


def compression_lines(used: Compression | None, refined: int) -> list[str]:
    """For the heading of a result of fits."""
    if used is None:
        return []
    line = f"Compressed to {used.rank} temporal directions, which moves the maps by about {used.error:.2g} SD"
    return [line + f"; {refined} fit(s) needed less compression" * bool(refined)]
