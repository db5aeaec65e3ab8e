"""The generating function of a cluster: an event, and its descendants within a time x after it.

For an event of type i with the impact y, let 1 + g_i(x) be the mean of z^(the cluster's size). Then

    1 + g_i = z E exp(y B_i)        B_i = the sum of beta_c over the channels that type i feeds
    beta_c' = -b_c beta_c + b_c sum_k w_kc g_k        alpha' = sum_k mu_k g_k

and the count within x has the generating function exp(alpha + sum_c beta_c A_c). The decays may
span many decades, so g is a cubic through its last four values on a mesh that widens with x, the
exponentials are integrated exactly, and each new value is solved for.

Complex arrays are taken as pairs of floats, since those loops vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes._numeric.vector import decay, turn

_ONE, _TWO = np.uint64(1), np.uint64(2)


class Sizes(NamedTuple):
    """The law of an event's impact."""

    values: Floats = np.ones(1)
    chances: Floats = np.ones(1)

    @classmethod
    def of(cls, values: Floats, chances: Floats) -> "Sizes":
        """Gauss's two points stand for each octave's values, and keep their first three moments."""
        octaves = np.floor(np.log2(np.maximum(values, 0.125)))
        rule: list[tuple[float, float]] = []
        for octave in np.unique(octaves):
            y, p = values[octaves == octave], chances[octaves == octave]
            mean = np.average(y, weights=p)
            spread = math.sqrt(np.average((y - mean) ** 2, weights=p))
            if spread <= 1e-6 * mean:
                rule.append((mean, p.sum()))
                continue
            skew = np.average(((y - mean) / spread) ** 3, weights=p) / 2
            reach = math.hypot(1, skew)
            rule += [
                (mean + spread * (skew + side * reach), p.sum() * (1 - side * skew / reach) / 2)
                for side in (-1, 1)
            ]
        points, shares = np.array(rule).T
        return cls(np.maximum(points, 0.0), shares.copy())


@jit
def mesh_for(horizon: float, fastest: float, growth: float) -> Floats:
    """From 0 to the horizon, in steps of `growth` times (x + 1 / fastest).

    The first are shorter, as they have fewer values behind them.
    """
    unit = 1.0 / min(max(fastest * horizon, 1.0), 1e30)
    mesh = np.zeros(int((math.log(2.0 / unit) + 4.0) * 2.0 / growth) + 8)
    n = 0
    while mesh[n] < 1.0:
        x = mesh[n]
        mesh[n + 1] = x + min(growth * (x + unit), max(x, growth * growth * unit))
        n += 1
    mesh *= horizon / mesh[n]
    return mesh[: n + 1]


@jit
def speed(w: Floats, b: Floats, sizes: Sizes) -> float:
    """The fastest rate at which a cluster's generating function changes."""
    square = fastest = 0.0
    for m in range(len(sizes.values)):
        square += sizes.chances[m] * sizes.values[m] ** 2
    for c in range(len(b)):
        fastest = max(fastest, b[c] * max(1.0, w[:, c].sum() * math.sqrt(square)))
    return fastest


@jit_inlined
def _rule(mesh: Floats, n: int, rate: float) -> tuple[float, float, float, float, float]:
    """For the step that ends at point n: exp(-rate step), and the weights of the values at n,
    n - 1, n - 2 and n - 3 in the step's integral of a cubic times exp(-rate lag)."""
    step = mesh[n] - mesh[n - 1]
    x = rate * step
    kept = decay(x)
    # i_p is the integral of u^p exp(-x u) over (0, 1). Each recurrence is stable on its own side.
    if x > 0.25:
        per = 1.0 / x
        i0 = (1.0 - kept) * per
        i1 = (i0 - kept) * per
        i2 = (2.0 * i1 - kept) * per
        i3 = (3.0 * i2 - kept) * per
    else:
        i3 = 1 / 192 - x * (1 / 1080 - x * (1 / 7200 - x * (1 / 55440 - x * (1 / 483840))))
        i3 = 1 / 4 - x * (1 / 5 - x * (1 / 12 - x * (1 / 42 - x * i3)))
        i2 = (x * i3 + kept) * (1 / 3)
        i1 = (x * i2 + kept) * 0.5
        i0 = x * i1 + kept
    w0, w1, w2, w3 = i0 - i1, i1, 0.0, 0.0
    if n > 1:
        u = (mesh[n] - mesh[n - 2]) / step
        part = (i2 - i1) / (u * (u - 1.0))
        w0, w1, w2 = w0 + part * (u - 1.0), w1 - part * u, part
        if n > 2:
            v = (mesh[n] - mesh[n - 3]) / step
            part = (i3 - i2 - u * (i2 - i1)) / (u * v * (u - 1.0) * (v - 1.0) * (v - u))
            w0, w1 = w0 - part * (u - 1.0) * (v - 1.0) * (v - u), w1 + part * u * v * (v - u)
            w2, w3 = w2 - part * v * (v - 1.0), part * u * (u - 1.0)
    return kept, step * w0, step * w1, step * w2, step * w3


@jit
def integrate(mesh: Floats, values: Floats, rate: float) -> Floats:
    """At each point x of the mesh, the integral up to x of each column times exp(-rate lag)."""
    out = np.zeros_like(values)
    for n in range(1, len(mesh)):
        kept, w0, w1, w2, w3 = _rule(mesh, n, rate)
        v0, v1, v2, v3 = values[n], values[n - 1], values[max(n - 2, 0)], values[max(n - 3, 0)]
        for k in range(values.shape[1]):
            out[n, k] = kept * out[n - 1, k] + w0 * v0[k] + w1 * v1[k] + w2 * v2[k] + w3 * v3[k]
    return out


@jit
def add_interpolated(
    mesh: Floats, values: Floats, owners: Ints, points: Floats, factors: Floats, out: Floats
) -> None:
    """out[owner] += factor times the cubic through the four rows of values around the point."""
    for i in range(len(points)):
        j = min(max(np.searchsorted(mesh, points[i]) - 2, 0), len(mesh) - 4)
        a, b = points[i] - mesh[j], points[i] - mesh[j + 1]
        c, d = points[i] - mesh[j + 2], points[i] - mesh[j + 3]
        ab, ac, ad = mesh[j + 1] - mesh[j], mesh[j + 2] - mesh[j], mesh[j + 3] - mesh[j]
        bc, bd, cd = ac - ab, ad - ab, ad - ac
        w0, w1 = -factors[i] * b / ab * c / ac * d / ad, factors[i] * a / ab * c / bc * d / bd
        w2, w3 = -factors[i] * a / ac * b / bc * d / cd, factors[i] * a / ad * b / bd * c / cd
        row, v0, v1, v2, v3 = out[owners[i]], values[j], values[j + 1], values[j + 2], values[j + 3]
        for k in range(len(row)):
            row[k] += w0 * v0[k] + w1 * v1[k] + w2 * v2[k] + w3 * v3[k]


class Kernel(NamedTuple):
    """Rates mu[type], weights w[type, channel], each channel's decay and source, and the impact."""

    mu: Floats
    w: Floats
    b: Floats
    sources: Ints
    sizes: Sizes


@jit
def solve(kernel: Kernel, logs: Floats, mesh: Floats, tolerance: float, out: Floats) -> Floats:
    """g[point, type] at the given log z. The rows of `out` get the last alpha and betas."""
    mu, w, b, sources, (values, chances) = kernel
    d, channels, width = len(mu), len(b), np.uint64(len(logs))
    g, work = np.empty((len(mesh), d, len(logs))), np.empty((2 * d + 2, len(logs)))
    newest, across = np.empty(channels + 1), np.empty((d, d))
    value, slope = 2 * d, 2 * d + 1
    out[:] = 0.0
    for i in range(d):
        for k in range(np.uint64(len(logs) // 2)):
            cosine, sine = turn(logs[_TWO * k + _ONE])
            size = decay(-logs[_TWO * k])
            g[0, i, _TWO * k], g[0, i, _TWO * k + _ONE] = size * cosine - 1.0, size * sine
    for n in range(1, len(mesh)):
        # Row i of `work` is B_i but for the part of the new values, which `across` weighs.
        n1, n2, n3 = n - 1, max(n - 2, 0), max(n - 3, 0)
        for i in range(d):
            for k in range(width):
                work[i, k] = 0.0
            for j in range(d):
                across[i, j] = 0.0
        for c in range(channels + 1):
            kept, newest[c], w1, w2, w3 = _rule(mesh, n, b[c - 1] if c else 0.0)
            for j in range(d):
                height = w[j, c - 1] * b[c - 1] if c else mu[j]
                for k in range(width):
                    past = w1 * g[n1, j, k] + w2 * g[n2, j, k] + w3 * g[n3, j, k]
                    out[c, k] = kept * out[c, k] + height * past
                kept = 1.0
                if c:
                    across[sources[c - 1], j] += height * newest[c]
            for k in range(width if c else np.uint64(0)):
                work[sources[c - 1], k] += out[c, k]
        p1, p2, p3 = _guess(mesh, n)
        for i in range(d):
            for k in range(width):
                g[n, i, k] = p1 * g[n1, i, k] + p2 * g[n2, i, k] + p3 * g[n3, i, k]
        for _ in range(500):
            unsettled = 0
            for i in range(d):
                for k in range(width):
                    work[d + i, k], work[value, k], work[slope, k] = work[i, k], 0.0, 0.0
                for j in range(d):
                    share = across[i, j]
                    for k in range(width):
                        work[d + i, k] += share * g[n, j, k]
                for m in range(len(values)):
                    _add_exponential(logs, work, d + i, values[m], chances[m])
                unsettled += _newton(work, across[i, i], g[n, i], tolerance, d == 1)
            if not unsettled:
                break
        for c in range(channels + 1):
            for j in range(d):
                height = newest[c] * (w[j, c - 1] * b[c - 1] if c else mu[j])
                for k in range(width):
                    out[c, k] += height * g[n, j, k]
    return g


@jit_inlined
def _guess(mesh: Floats, n: int) -> tuple[float, float, float]:
    """The weights of the last three values in the parabola through them, at point n."""
    if n < 3:
        return 1.0, 0.0, 0.0
    a, b, c = mesh[n] - mesh[n - 1], mesh[n] - mesh[n - 2], mesh[n] - mesh[n - 3]
    second, third = a * c / ((a - b) * (c - b)), a * b / ((a - c) * (b - c))
    return 1.0 - second - third, second, third


@jit_inlined
def _add_exponential(logs: Floats, work: Floats, row: int, y: float, chance: float) -> None:
    """The last two rows of `work` gain chance z exp(y B), and its derivative in B."""
    value, slope = len(work) - 2, len(work) - 1
    for k in range(np.uint64(len(logs) // 2)):
        re, im = _TWO * k, _TWO * k + _ONE
        size = chance * decay(max(-logs[re] - y * work[row, re], -1.0))
        cosine, sine = turn(logs[im] + y * work[row, im])
        work[value, re] += size * cosine
        work[value, im] += size * sine
        work[slope, re] += y * size * cosine
        work[slope, im] += y * size * sine


@jit_inlined
def _newton(work: Floats, feedback: float, g: Floats, tolerance: float, exact: bool) -> int:
    """One step for a type's own new value; returns at how many z another is needed.

    With one type this is Newton's method, whose error is the square of its step.
    """
    value, slope, unsettled = len(work) - 2, len(work) - 1, 0
    for k in range(np.uint64(len(g) // 2)):
        re, im = _TWO * k, _TWO * k + _ONE
        x, y = work[value, re] - 1.0 - g[re], work[value, im] - g[im]
        u, v = 1.0 - feedback * work[slope, re], -feedback * work[slope, im]
        per = 1.0 / (u * u + v * v + 1e-300)
        g[re] += (x * u + y * v) * per
        g[im] += (y * u - x * v) * per
        step = (x * x + y * y) * per
        error = step * step * feedback * feedback * per if exact else 1e3 * step - 1e-28
        unsettled += error > tolerance * tolerance * (g[re] * g[re] + g[im] * g[im])
    return unsettled


@jit
def solve_sets(
    mu: Floats,
    w: Floats,
    b: Floats,
    sources: Ints,
    sizes: Sizes,
    horizons: Floats,
    logs: Floats,
    growth: float,
) -> Floats:
    """Alpha and the betas for many sets of parameters, each with its horizon."""
    out = np.empty((len(mu), 1 + b.shape[1], len(logs)))
    for e in range(len(mu)):
        mesh = mesh_for(horizons[e], speed(w[e], b[e], sizes), growth)
        solve(Kernel(mu[e], w[e], b[e], sources, sizes), logs, mesh, 0.1 * growth**4, out[e])
    return out
