"""The executor: all that is about cores, devices, hosts, compiling, progress and checkpoints."""

import time

# The package imports this module first. A source file that is younger may not be the code that is running.
IMPORTED_AT = time.time()
