"""Users' controllers, where a worker process can import them."""

import numpy as np


class Integrator:
    """What a run's own integrator does, leak and all."""

    def __init__(self, gain):
        self.gain = gain
        self.request = 0

    def step(self, frame):
        self.request = (
            self.request
            + np.float32(self.gain) * frame.measurement
            - np.float32(0.003) * frame.unseen
        )
        return self.request
