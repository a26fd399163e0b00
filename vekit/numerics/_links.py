"""The two links between a linear predictor eta and a true risk p, with q = 1 - p.

    logit:  eta = log(p / q),   dp/deta = p q
    log:    eta = log(p),       dp/deta = p,    for eta < 0

Every method works element by element, on arrays of any shape.
"""

from dataclasses import dataclass

import numpy as np

# Beyond this a risk's square would underflow.
_LIMIT = 300.0


@dataclass(frozen=True)
class Link:
    """The logit link, or the log link, whose predictor is `bounded` above by zero."""

    bounded: bool

    def __call__(self, risk: np.ndarray) -> np.ndarray:
        return np.log(risk) if self.bounded else np.log(risk) - np.log1p(-risk)

    def inverse(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The risk and its complement, each to full relative precision."""
        if self.bounded:
            eta = np.clip(eta, -_LIMIT, -1e-100)
            return np.exp(eta), -np.expm1(eta)
        odds = eta.clip(-_LIMIT, _LIMIT)
        complement = 1 / (1 + np.exp(odds, out=odds))
        odds *= complement
        return odds, complement

    def logs(self, eta: np.ndarray, p: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log(p) and log(q). Only one logarithm is taken, since `eta` gives the other."""
        if self.bounded:
            return np.minimum(eta, 0), np.log(q)
        log_larger = np.log(np.maximum(p, q))
        negative_part = np.minimum(eta, 0)
        return log_larger + negative_part, log_larger + (negative_part - eta)

    def derivatives(self, p: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """dp/deta, and the ratio of the second derivative to that first one."""
        return (p, 1.0) if self.bounded else (p * q, q - p)


LOGIT = Link(bounded=False)
LOG = Link(bounded=True)
