"""The law of a count, by a general solver of differential equations and by closed forms."""

import numpy as np
from scipy import integrate, stats


def hawkes_law(mu, w, b, sources, sums, horizon, size, impacts=((1.0, 1.0),)):
    """P(N = 0, 1, ...) from every point of the circle. `mu` is a function of the time ahead."""
    w, b, sources = np.array(w), np.array(b), np.array(sources)
    z = 1e-9 ** (1 / size) * np.exp(2j * np.pi * np.arange(size) / size)

    def slope(x, flat):
        betas = flat.reshape(-1, size)[1:]
        fed = [betas[sources == i].sum(axis=0) for i in range(len(w))]
        g = np.array([z * sum(p * np.exp(y * own) for y, p in impacts) - 1 for own in fed])
        return np.r_[np.atleast_1d(mu(horizon - x)) @ g, (b[:, None] * (w.T @ g - betas)).ravel()]

    start = np.zeros((1 + len(b)) * size, complex)
    solved = integrate.solve_ivp(slope, (0, horizon), start, rtol=1e-9, atol=1e-12).y[:, -1]
    values = np.exp(np.r_[1, sums] @ solved.reshape(-1, size))
    return (np.fft.fft(values).real / size / abs(z[0]) ** np.arange(size))[: size // 2]


def gamma_renewal_cdf(shape, horizon, counts):
    """With no kernel, N <= n if n + 1 gaps from a new immigrant pass the horizon."""
    return stats.gamma.sf(horizon, shape * (np.asarray(counts) + 1))


def neyman_scott_law(rate, size, decay, horizon, most):
    """From an empty past, with hidden shots: Panjer's recursion on the sizes that come in time."""
    lags = (np.arange(4000) + 0.5) * horizon / 4000
    means = size * -np.expm1(-decay * lags)
    jumps = rate * horizon * stats.poisson.pmf(np.arange(most)[:, None], means).mean(axis=1)
    law = np.zeros(most)
    law[0] = np.exp(jumps[0] - rate * horizon)
    for n in range(1, most):
        law[n] = (np.arange(1, n + 1) * jumps[1 : n + 1]) @ law[n - 1 :: -1] / n
    return law
