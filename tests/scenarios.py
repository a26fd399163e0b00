"""The validation study of Ferenci's screening method, on generated uptake.

Its age groups carry the shapes of VE, and its six brands their sizes.
"""

import numpy as np

from vekit.simulate import ScreeningSimulator

# The population, the multiple of the baseline risk, and VE from a size and the share of the year.
SHAPES = {
    "constant": (3_490_565, 1.1, lambda size, t: size + 0 * t),
    "linear": (741_094, 1.0, lambda size, t: 0.3 + size * t),
    "wavy": (859_765, 0.5, lambda size, t: size * np.cos(4 * np.pi * t)),
    "step": (438_790, 0.6, lambda size, t: size * (t >= 0.5)),
}


def published_screening(shape, **changes):
    population, multiple, ve = SHAPES[shape]
    settings = {
        "ve": lambda X: ve(X["brand"].astype(int) / 10, X["week"] / 52),
        "populations": {"all": population},
        "brands": list("123456"),
        "waves": (11 / 52, 46 / 52),
        "wave_width": 3 / 52,
        "risk": 0.0074 * multiple,
        "trough": 0.0135,
    }
    return ScreeningSimulator(**settings | changes)
