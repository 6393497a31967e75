"""Write a sequence as pulses, gradients, waits and readouts, for the simulator to play."""

from .models.event_model import EventModel, Gradient, Pulse, Readout, Spoiler, Wait

__all__ = ["EventModel", "Gradient", "Pulse", "Readout", "Spoiler", "Wait"]
