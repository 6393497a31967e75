"""One simulator for any sequence: from its pulses, gradients, waits and readouts to each readout's signal.

`trains` holds the events, and `spins` the tissue. `rf` works out what each pulse does, `orders` what each
gradient does, and `phase_graph` plays them until they are in a steady state.
"""
