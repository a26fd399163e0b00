"""The two links between a linear predictor and a true risk."""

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
        """The logarithms of both, for the price of one: the predictor gives the other."""
        if self.bounded:
            return np.minimum(eta, 0), np.log(q)
        larger, below = np.log(np.maximum(p, q)), np.minimum(eta, 0)
        return larger + below, larger + (below - eta)

    def derivatives(self, p: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The derivative of the risk `p`, whose complement is `q`, and its own rate of growth."""
        return (p, 1.0) if self.bounded else (p * q, q - p)


LOGIT = Link(bounded=False)
LOG = Link(bounded=True)
