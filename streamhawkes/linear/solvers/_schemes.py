"""The Wiener-Hopf equation as a differential system in the support t, and four schemes for it.

These are Aigner and Chavez-Demoulin's equations 25 to 28. F(t, r) is the kernel on the support t,
and F* that of the process run backwards:

    dF/dt (t, r) = -Gamma(t) F*(t, t - r),    Gamma(t) = F(t, t) = c(t) - int F(t, r) c(t - r) dr

and the same with the stars exchanged and c transposed. Lags are in steps, and c is standard. A
state has the shape (2, t + 1, d, d): F and F* at r = 0, ..., t.
"""

from collections.abc import Callable

import numpy as np

from streamhawkes._base import Floats, InputError
from streamhawkes.linear._covariance import Covariance

_Close = Callable[[Floats], Floats]


def _slope(state: Floats) -> Floats:
    return np.asarray(-state[:, -1:] @ state[::-1, ::-1])


def _forward_euler(state: Floats, close: _Close) -> Floats:
    return close(state + _slope(state))


def _backward_euler(state: Floats, close: _Close) -> Floats:
    """The implicit step, by iteration to a fixed point."""
    trial = _forward_euler(state, close)
    for _ in range(200):
        trial, before = close(state + _slope(trial)[:, :-1]), trial
        if np.abs(trial - before).max() <= 1e-12 * np.abs(trial).max():
            return trial
    raise FloatingPointError


def _rk2(state: Floats, close: _Close) -> Floats:
    """Heun's method: the mean of the slopes at both ends of an Euler step."""
    slope = _slope(state)
    return close(state + (slope + _slope(close(state + slope))[:, :-1]) / 2)


def _midpoint(state: Floats, close: _Close) -> Floats:
    """The slope half way along an Euler step, where t - r lies between two nodes."""
    trial = _forward_euler(state, close)
    return close(state + _slope((state + trial[:, 1:]) / 2))


SCHEMES = {
    "forward-euler": _forward_euler,
    "backward-euler": _backward_euler,
    "rk2": _rk2,
    "midpoint": _midpoint,
}


def integrate(standard: Floats, scheme: str) -> Floats:
    """The kernel at lags 0, 1, ... on the whole support."""
    nodes = Covariance.at_nodes(standard)
    c = np.stack([nodes, nodes.transpose(0, 2, 1)])
    d = c.shape[-1]

    def close(inner: Floats) -> Floats:
        """Add the node r = t, which the trapezoid rule has on both sides."""
        t = inner.shape[1]
        rows = inner.transpose(0, 2, 1, 3).reshape(2, d, t * d)
        known = rows @ c[:, t:0:-1].reshape(2, t * d, d) - inner[:, 0] @ c[:, t] / 2
        return np.concatenate([inner, ((c[:, t] - known) @ implicit)[:, None]], axis=1)

    try:
        with np.errstate(over="raise", invalid="raise"):
            implicit, state = np.linalg.inv(np.eye(d) + c[:, 0] / 2), c[:, :1]
            for _ in range(len(standard) - 1):
                state = SCHEMES[scheme](state, close)
            if np.abs(np.linalg.eigvals(state[0, 0])).max() < 2:
                return np.asarray(state[0])
    except (FloatingPointError, np.linalg.LinAlgError):
        pass
    raise InputError(
        f"the {scheme} scheme diverges on {len(standard)} steps, which are too long for this "
        'covariance; give more `steps` or a shorter `support`, or use `solver="whittle"`'
    )
