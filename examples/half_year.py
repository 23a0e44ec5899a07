import numpy as np

import raybrake


class HalfYear(raybrake.NoisePart):
    amplitude = (1e-6, 1e-1)  # seconds

    def curves(self, t):
        angle = 4 * np.pi * t / (365.25 * 86400)
        return [np.cos(angle), np.sin(angle)]
