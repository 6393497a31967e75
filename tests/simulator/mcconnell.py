"""Play a list of events on single spins around a ring, by the Bloch–McConnell equations and brute force.

It shares nothing with the simulator: each step is a matrix exponential of the whole system, diffusion is a
convolution along the ring, and the shot is simply repeated.
"""

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq

from teusqa_jax.events import Gradient, Pulse, Readout, Spoiler

LINE_SHAPE_MS, EXCHANGE = 14e-3, 13.6e-3


def rates(t1, fraction):
    """Of Mz in the free and the bound pool, whose equilibria are 1 and f / (1 − f)."""

    def matrix(scale):
        own = np.diag([scale / 1840, scale / 340])
        return own + EXCHANGE * np.array([[fraction, fraction - 1], [-fraction, 1 - fraction]])

    return matrix(
        brentq(lambda scale: np.linalg.eigvals(matrix(scale)).min() - 1 / t1, 1e-3, 1e3, xtol=1e-14)
    )


def signals_of(shot, repeats, T1, T2, hz=0.0, D=0.0, bound_fraction=0.0, b1=1.0, spins=128):
    """Each pulse needs its own shape. The ring is 1 mm long, and spins turn anticlockwise."""
    relaxing, rest = rates(T1, bound_fraction), np.array([1, bound_fraction / (1 - bound_fraction)])
    x, m = np.arange(spins) / spins, np.tile([0, 0, *rest, 1.0], (spins, 1)).T

    def propagator(ms, field=0j, offset_hz=0.0):
        (wx, wy), wz = (field.real, field.imag), 2 * np.pi * (hz - offset_hz) / 1000
        system = np.zeros((5, 5))
        system[:3, :3] = [[-1 / T2, -wz, wy], [wz, -1 / T2, -wx], [-wy, wx, 0]]
        system[2:4, 2:4] -= relaxing + np.diag([0, np.pi * LINE_SHAPE_MS * abs(field) ** 2])
        system[2:4, 4] = relaxing @ rest
        return expm(system * ms)

    def about_z(angle):
        m[:2] = np.real([(turned := (m[0] + 1j * m[1]) * np.exp(1j * angle)), -1j * turned])

    def of_pulse(pulse):
        shape, half = np.asarray(pulse.shape, complex), pulse.duration_ms / 2
        step = pulse.duration_ms / len(shape)
        fields = b1 * np.deg2rad(pulse.flip_deg) * shape / np.abs(shape).sum() / step
        whole = np.linalg.multi_dot(
            [np.eye(5), *(propagator(step, one, pulse.offset_hz) for one in fields[::-1]), np.eye(5)]
        )
        # Out of the pulse's frame, and without the free evolution that the waits around it hold.
        angle, frame = 2 * np.pi * pulse.offset_hz * half / 1000, np.eye(5)
        frame[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        return propagator(-half) @ frame @ whole @ frame @ propagator(-half)

    def of_wait(ms):
        if not (D and ms):
            return propagator(ms), np.eye(spins)
        apart = (x[:, None] - x)[..., None] + np.arange(-3, 4)
        kernel = np.exp(-(apart**2) / (4e-6 * D * ms)).sum(-1)
        return propagator(ms), kernel / kernel.sum(0)

    steps = {
        event: of_pulse(event) if isinstance(event, Pulse) else of_wait(getattr(event, "ms", 0))
        for event in shot
    }
    spoiling = increment = receiver = 0.0
    for _ in range(repeats):
        found = []
        for event in shot:
            if isinstance(event, Pulse):
                phase = np.deg2rad(event.phase_deg + spoiling * bool(event.spoiling_deg))
                increment += event.spoiling_deg
                spoiling += increment * bool(event.spoiling_deg)
                about_z(-phase)
                m = steps[event] @ m
                about_z(phase)
                receiver = phase if event.kind == "excitation" else receiver
            elif isinstance(event, Readout):
                found.append(1j * np.mean(m[0] + 1j * m[1]) * np.exp(-1j * receiver))
            elif isinstance(event, Spoiler):
                m[:2] = 0
            else:
                about_z(2 * np.pi * x * (event.cycles_per_mm if isinstance(event, Gradient) else 0))
                m = steps[event][0] @ m @ steps[event][1] if D else steps[event][0] @ m
    return np.array(found)
