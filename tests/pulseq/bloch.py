"""Play a sequence file on the spins of one voxel, with every sample of its pulses."""

import numpy as np
from scipy.spatial.transform import Rotation


def rotation_by(rf, offsets_hz, b1=1.0):
    """What a pulse does to spins that are so far off resonance, (spins, 3, 3). Spins turn anticlockwise."""
    # A sample lies in the middle of its step. PyPulseq ends a pulse with long steps at its last sample.
    step, duration = 1 if rf.t[0] > 2e-6 else 4 if len(rf.signal) % 4 == 0 else 2, rf.t[0] + rf.t[-1]
    field = b1 * rf.signal.reshape(-1, step).mean(1)
    turns = np.stack(np.broadcast_arrays(field.real[:, None], field.imag[:, None], offsets_hz), -1)
    turns *= 2 * np.pi * duration / len(field)
    each = Rotation.from_rotvec(turns.reshape(-1, 3)).as_matrix().reshape(*turns.shape, 3)
    while len(each) > 1:
        pairs = len(each) // 2 * 2
        each = np.concatenate([each[1:pairs:2] @ each[:pairs:2], each[pairs:]])
    return each[0]


def signals_of(sequence, x, y, z, t1_ms, t2_ms, b1=1.0):
    """The mean of Mx + i·My at the centre of each readout, for spins at these positions in metres.

    Relaxation acts before and after the centre of each pulse, as the models take it.
    """
    positions, (heights, level) = np.stack([x, y, z]), np.unique(z, return_inverse=True)
    transverse, mz, found, rotations = np.zeros(len(x), complex), np.ones(len(x)), [], {}

    def evolve(seconds, area):
        nonlocal transverse, mz
        transverse = transverse * np.exp(-1000 * seconds / t2_ms + 2j * np.pi * (area @ positions))
        mz = 1 + (mz - 1) * np.exp(-1000 * seconds / t1_ms)

    for index in sequence.block_events:
        block = sequence.get_block(index)
        area = np.array([g.area if g else 0 for g in (block.gx, block.gy, block.gz)])
        if block.rf:
            rf, slope = block.rf, block.gz.amplitude if block.gz else 0
            key = len(rf.signal), np.abs(rf.signal).max(), slope, rf.freq_offset
            if key not in rotations:
                rotations[key] = np.broadcast_to(
                    rotation_by(rf, slope * heights - rf.freq_offset if slope else 0 * z[:1], b1),
                    (len(heights), 3, 3),
                )
            ramp = (area - np.array([0, 0, slope * rf.shape_dur])) / 2
            evolve(rf.delay + rf.shape_dur / 2, ramp)
            turned = transverse * np.exp(-1j * rf.phase_offset)
            mx, my, mz = np.einsum("sij,js->is", rotations[key][level], [turned.real, turned.imag, mz])
            transverse = (mx + 1j * my) * np.exp(
                1j * rf.phase_offset + 2j * np.pi * rf.freq_offset * (rf.t[0] + rf.t[-1])
            )
            evolve(block.block_duration - rf.delay - rf.shape_dur / 2, ramp)
        elif block.adc:
            evolve(block.block_duration / 2, area / 2)
            found.append(transverse.mean() * np.exp(-1j * block.adc.phase_offset))
            evolve(block.block_duration / 2, area / 2)
        else:
            evolve(block.block_duration, area)
    return np.array(found)
