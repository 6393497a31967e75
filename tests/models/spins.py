"""The Bloch equations for single spins, event by event. It shares no code with the package."""

import functools

import numpy as np
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

X, Y, Z = np.eye(3)


def hann_sinc(time_bandwidth, samples=128):
    time = (np.arange(samples) + 0.5) / samples - 0.5
    return np.sinc(time_bandwidth * time) * (1 + np.cos(2 * np.pi * time)) / 2


class Spins:
    """`count` spins across a crusher's twist, at each position across the slice."""

    def __init__(self, t1, t2, b1=1.0, efficiency=1.0, shape=None, width=1.0, count=1):
        self.rates, self.b1, self.efficiency = 1 / np.array([t2, t2, t1]), b1, efficiency
        self.shape, self.width, self.thickness = shape, width, {}
        # In slice thicknesses.
        self.positions = np.zeros(1) if shape is None else np.arange(-2.5, 2.5, 0.025) + 0.0125
        self.m = np.tile(Z, (len(self.positions), count, 1))
        self.twists = Rotation.from_rotvec(np.outer(2 * np.pi * np.arange(count) / count, Z)).as_matrix()
        self.rotation = functools.cache(self._rotation)

    def _rotation(self, flip, axis, selective):
        turn = np.deg2rad(flip) * self.b1 * np.eye(3)[axis]
        if self.shape is None or not selective:
            return Rotation.from_rotvec(turn).as_matrix()[None]

        def played(turn, cycles):
            whole = np.outer(2 * np.pi * cycles, Z)
            rotation = rewinder = Rotation.from_rotvec(-whole / 2)
            for share in self.shape / self.shape.sum():
                rotation = Rotation.from_rotvec(share * turn + whole / len(self.shape)) * rotation
            return (rewinder * rotation).as_matrix()

        def effect(cycles):
            """The share of Mz that 180° inverts, which is also the share it refocuses; or a small tip."""
            return (
                (1 - played(np.pi * X, cycles)[0, 2, 2]) / 2
                if axis == 0
                else played(Y / 1e3, cycles)[0, 0, 2] * 1e3
            )

        if axis not in self.thickness:
            self.thickness[axis] = 2 * brentq(lambda cycles: effect(cycles) - 0.5, 0, 6, xtol=1e-5)
        return played(turn, self.positions * self.thickness[axis] / (self.width if axis == 0 else 1))

    def pulse(self, flip, axis=1, selective=True):
        """About y, which tips Mz to x; or about x, to refocus."""
        self.m = self.m @ self.rotation(float(flip), axis, selective).swapaxes(1, 2)

    def wait(self, ms):
        assert ms > -1e-9
        self.m = (self.m - Z) * np.exp(-ms * self.rates) + Z

    def twist(self):
        self.m = np.einsum("sij,zsj->zsi", self.twists, self.m)

    def spoil(self):
        self.m = self.m * Z

    def invert(self):
        self.spoil()
        self.m *= -self.efficiency

    def flip_over(self):
        """A refocusing pulse that does not depend on B1."""
        self.m = self.m * [1, -1, -1]

    def read(self):
        return (self.m @ [1, 1j, 0]).mean(1).sum() * (1 if self.shape is None else 0.025)

    def echo_train(self, flips, esp, forgets=True):
        """`forgets` evens out Mz afterwards, as the models assume."""
        echoes = []
        self.pulse(90)
        for flip in flips:
            self.twist()
            self.wait(esp / 2)
            self.pulse(flip, axis=0)
            self.wait(esp / 2)
            self.twist()
            echoes.append(self.read())
        self.spoil()
        if forgets:
            self.m = np.zeros_like(self.m) + self.m.mean(1, keepdims=True)
        return echoes

    def spoiled_pulses(self, count, flip, spacing):
        signals = []
        for _ in range(count):
            self.pulse(flip)
            signals.append(self.read())
            self.spoil()
            self.wait(spacing)
        return signals


def steady(play, shots=60):
    """What `play` returns once repeating it changes nothing."""
    last = np.array(play())
    for _ in range(shots):
        last, before = np.array(play()), last
        if np.abs(last - before).max() < 1e-11:
            return last
    raise AssertionError("No steady state.")
