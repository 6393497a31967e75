"""Time BART's model-based reconstruction on the files in a folder. It runs in bartorch's own environment."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import torch
from bartorch import apps, nlop

folder = Path(sys.argv[1])
given = np.load(folder / "in.npz")
kspace, coils = (torch.from_numpy(given[name].astype(np.complex64)) for name in ("kspace", "coils"))
model = nlop.MultiEcho(given["te"].tolist(), tuple(coils.shape[1:]))
apps.moba(kspace, model, coils, iterations=2, T2=70.0)
runs = []
# Its default is 20 steps. Fewer show whether it could reach the same error sooner.
for iterations in (10, 14, 20):
    start = time.perf_counter()
    maps = apps.moba(kspace, model, coils, iterations=iterations, T2=70.0)
    runs.append(
        {
            "iterations": iterations,
            "seconds": time.perf_counter() - start,
            "T2": maps["T2"].real.squeeze().tolist(),
        }
    )
(folder / "out.json").write_text(json.dumps(runs))
