"""The forward and backward recursions over the number K of burst offspring still to come.

Time is in units of a burst's mean delay. Over a gap x, and at the event that ends it,

    v_k = p_k exp(-k x)        w = v * e        new_k = shot (w * c)_k + (k+1) w_(k+1) + plain w_k

where c is the law of a burst's size, `shot` the rate of observed immigrants, and `plain` that of
the events which leave K alone. Hidden immigrants whose bursts have not shown yet enter through
the coefficients e of exp(sum d_m z^m), where d_m = c_m integral rate(t - s) exp(-m s) ds.

These loops hold plain probabilities, and stop at any step that needs logarithms.
"""

import math

import numpy as np
from numba.extending import register_jitable

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit, jit_reordered
from streamhawkes._numeric.vector import decay, dot, kept_and_lost
from streamhawkes.filters.arma._bursts import MAX_PENDING, Pieces, Sizes
from streamhawkes.filters.arma._polynomials import PAD, clear, convolve, correlate

GAP, SHOT, PLAIN = range(3)
"""The rows of the events' table."""

LOG_STAY, PENDING, LOG_RATE = range(3)
"""The rows of the forward pass's results: log sum w, the mean of K, and the log intensity."""

LOW, HIGH, HISTORY = range(3)
"""The columns of the table of the streams' starts."""

SMALLEST = 1e-280
"""A vector whose first entry is below this is held as logarithms."""

WAITING, P_SHOT, P_PLAIN = range(3)
"""The rows of the backward pass's results."""

LOST, WORST = range(2)
"""The leak: an estimate of the share that trimmed entries would have by now, and its highest."""

PAUSED, FULL, NEEDS_LOGS = range(3)
"""Why `forward` stopped: it is done or needs more room, the trail is full, or floats underflow."""

_U = np.uint64


@register_jitable  # type: ignore[untyped-decorator]
def is_plain(vector: Floats) -> bool:
    """Whether a vector holds probabilities, and not their logarithms, which are never positive."""
    return vector[0] > 0  # type: ignore[no-any-return]


@jit
def forward(
    events: Floats,
    pieces: Pieces,
    sizes: Sizes,
    depth: float,
    cut: int,
    vector: Floats,
    starts: Ints,
    known: Floats,
    first: int,
    last: int,
    out: Floats,
    trail: Floats,
    edges: Ints,
    leak: Floats,
) -> tuple[int, Floats, int]:
    """Filter events `first` to `last` as far as possible; return the next, its vector, and why.

    Entries below exp(-depth) are trimmed from the top. Unless `edges` is empty, the vector after
    j events is in trail[edges[j] : edges[j + 1]]. Unless `starts` is empty, it has a row for each
    event. That of a stream's first has the ends of the stream's vector in `known`, and says whether
    the event is history, which leaves the vector as it is.
    """
    m, n, hidden = len(sizes.chances), len(vector), len(pieces.edges) > 0
    room = 2 * (n + _growth(n, m, hidden)) + 64
    work = np.zeros((5 if hidden else 2, room + 32))
    p, v, w, e, d = work[0], work[1], work[2 * hidden], work[3 * hidden], work[4 * hidden, :m]
    for k in range(n):
        p[k] = vector[k]
    tiny, least = math.exp(-depth), math.exp(depth - 345)
    i, status, lost, worst = first, PAUSED, leak[LOST], leak[WORST]
    while i < last and n <= MAX_PENDING:
        if i > first and len(starts) and starts[i, HIGH] > 0:
            low, size = starts[i, LOW], starts[i, HIGH] - starts[i, LOW]
            if not is_plain(known[low:]) or size + _growth(size, m, hidden) > room:
                break
            n = size
            for k in range(n):
                p[k] = known[low + k]
        if n + _growth(n, m, hidden) > room:
            break
        if len(edges) and edges[i + 1] + n + _growth(n, m, hidden) > len(trail):
            status = FULL
            break
        if len(starts) and starts[i, HISTORY]:
            stay, pending = 1.0, 0.0
        else:
            x, shot, plain = events[GAP, i], events[SHOT, i], events[PLAIN, i]
            stay, pending = _age(p, n, x, v)
            size, status = n, NEEDS_LOGS
            if stay < least:
                break
            if hidden:
                unseen(pieces, i, sizes.chances, d)
                count = series(d, tiny, e[: _growth(n, m, hidden)])
                if count == 0:
                    break
                size = n + count - 1
                clear(w, 0, size + 16)
                convolve(v, n, e, count, w, size)
                stay, pending = _age(w, size, 0.0, v)
            total = (shot + plain) * stay + pending
            lowest = (shot * sizes.chances[0] + plain) * v[0] + v[1]
            if not (total > least and lowest > SMALLEST * max(total, 1.0)):
                break
            while size > 1 and v[size - 1] * (shot + plain + size) < tiny * total:
                size -= 1
            clear(v, size, 16)
            lost = lost * decay(n * x) * (shot + plain + n) / total + (tiny if m > 1 else 0.0)
            worst = max(worst, lost)
            n = min(_event(v, size, shot / total, plain / total, 1 / total, sizes, tiny, p), cut)
        out[LOG_STAY, i], out[PENDING, i] = stay, pending / stay
        if len(edges):
            at, edges[i + 2] = _U(edges[i + 1]), edges[i + 1] + n
            for k in range(_U(n)):
                trail[at + k] = p[k]
        i, status = i + 1, PAUSED
    for j in range(first, i):
        out[LOG_STAY, j] = math.log(out[LOG_STAY, j])
        out[LOG_RATE, j] = math.log(events[SHOT, j] + events[PLAIN, j] + out[PENDING, j])
    leak[LOST], leak[WORST] = lost, worst
    return i, p[:n].copy(), status


@jit
def intensity_of(
    a: float, background: float, shot: float, pending: float, excitation: float
) -> tuple[float, float]:
    """The rate of immigrants before an event, and the whole intensity, in the model's own time."""
    outside = background + a * shot
    return outside, outside + a * pending + excitation


@jit
def updates_of(
    a: float,
    background: float,
    gaps: Floats,
    shots: Floats,
    results: Floats,
    exposed: Floats,
    excitation: Floats,
    integrals: Floats,
) -> Floats:
    """The rows of `Updates`. `exposed` is the mean count of visible immigrants in each gap."""
    out, log_decay = np.empty((4, len(gaps))), math.log(a)
    intensity, residual, log_score, p_immigrant = out[0], out[1], out[2], out[3]
    for i in range(len(gaps)):
        pending = results[PENDING, i]
        outside, intensity[i] = intensity_of(a, background, shots[i], pending, excitation[i])
        residual[i], log_score[i], p_immigrant[i] = 0.0, 0.0, 1.0
        if gaps[i] > 0:
            residual[i] = np.maximum(exposed[i] - results[LOG_STAY, i], 0.0) + integrals[i]
            log_score[i] = results[LOG_RATE, i] + log_decay - residual[i]
            if results[LOG_RATE, i] > -math.inf:
                p_immigrant[i] = outside / max(intensity[i], 1e-300)
    return out


@jit
def _growth(n: int, m: int, hidden: bool) -> int:
    """The most that a step may add to the vector's length."""
    return n + 24 * m + 128 if hidden else m


@jit_reordered
def _age(p: Floats, n: int, x: float, v: Floats) -> tuple[float, float]:
    """v_k = p_k exp(-k x), followed by zeros; and the sums of v_k and of k v_k."""
    clear(p, n, 8)
    stay = pending = 0.0
    for k in range(_U((n + 7) & ~7)):
        rank = float(np.int32(k))
        v[k] = value = p[k] * decay(rank * x)
        stay += value
        pending += rank * value
    clear(v, n, 16)
    return stay, pending


@jit
def _event(
    w: Floats, n: int, shot: float, plain: float, unit: float, sizes: Sizes, tiny: float, p: Floats
) -> int:
    """The vector after an event, with its rates over the total; returns its trimmed length."""
    m, size = len(sizes.chances), n
    if shot > 0 and sizes.ratio > 0:
        level = 0.0
        for k in range(_U(n)):
            p[k] = level = level * sizes.ratio + sizes.chances[0] * w[k]
        while shot * level > tiny and size < n + m - 1:
            p[size] = level = level * sizes.ratio
            size += 1
    else:
        size = n + m - 1 if shot > 0 else n
        clear(p, 0, size + 16)
        if shot > 0:
            convolve(w, n, sizes.taps, m, p, size)
    for k in range(_U((size + 7) & ~7)):
        p[k] *= shot
    for k in range(_U((n + 7) & ~7)):
        p[k] += plain * w[k] + unit * float(np.int32(k) + np.int32(1)) * w[k + _U(1)]
    while size > 1 and p[_U(size - 1)] < tiny:
        size -= 1
    return size


@jit
def unseen(pieces: Pieces, i: int, chances: Floats, d: Floats) -> None:
    """d_m, the mean number of bursts of size m that begin in silence i and do not break it."""
    clear(d, 0, len(d))
    for piece in range(pieces.edges[i], pieces.edges[i + 1]):
        kept, lost = kept_and_lost(pieces.lengths[piece])
        older, weight, gone = math.exp(-pieces.behind[piece]), pieces.rates[piece], 0.0
        for m in range(1, len(d)):
            weight, gone = weight * older, lost + kept * gone
            if weight < 1e-300:
                break
            d[m] += chances[m] * weight * gone / m


@jit
def series(d: Floats, tiny: float, e: Floats) -> int:
    """The coefficients of exp(sum d_m z^m), padded. Returns their number; 0 if they do not fit."""
    m = len(d)
    reverse, total, mean = np.empty(m), 0.0, 0.0
    for k in range(m):
        reverse[m - 1 - k] = k * d[k]
        total, mean = total + d[k], mean + k * d[k]
    if total > 200 or (total > 0 and d[1] < SMALLEST):
        return 0
    e[PAD], top, last = 1.0, 0.0, 0
    for k in range(1, len(e) - 3 * PAD):
        terms = min(k, m - 1)
        value = dot(reverse[m - 1 - terms : m - 1], e[PAD + k - terms : PAD + k]) / k
        e[PAD + k], top = value, max(top, value)
        if value > tiny * top:
            last = k
        # There is a bump for each number of bursts, so look one mean size past the last.
        elif k >= m and k > mean and (k - last) * total >= mean:
            clear(e, PAD + last + 1, 2 * PAD)
            return last + 1
    return 0


@jit
def backward(
    events: Floats,
    pieces: Pieces,
    sizes: Sizes,
    depth: float,
    trail: Floats,
    edges: Ints,
    first: int,
    last: int,
    smoothed: Floats,
    out: Floats,
    tally: Floats,
    shots: Floats,
) -> Floats:
    """Carry the smoothed law of K from after event `last - 1` to before the gap of event `first`.

    The rows of `out` get the mean integral of K over each event's gap, and the event's probability
    of being a shot or plain. Unless it is empty, `tally` gains the mean number of bursts of each
    size; `shots` gains that of hidden bursts in each piece.
    """
    m, hidden, widest = len(sizes.chances), len(pieces.edges) > 0, len(smoothed)
    for i in range(first, last + 1):
        widest = max(widest, edges[i + 1] - edges[i])
    room = widest + _growth(widest, m, hidden) + 64
    s, beta, p, v = np.zeros(room), np.zeros(room), np.zeros(room), np.zeros(room)
    w, t, e, work = np.zeros(room), np.zeros(room), np.zeros(room), np.zeros(room)
    d, chances, n = np.zeros(m), sizes.taps[PAD:], len(smoothed)
    for k in range(n):
        s[k] = smoothed[k]
    for i in range(last - 1, first - 1, -1):
        x, shot, plain = events[GAP, i], events[SHOT, i], events[PLAIN, i]
        after, n, count = n, edges[i + 1] - edges[i], 0
        for k in range(_U(after)):
            # The factor keeps the sums below in range, and cancels.
            value = trail[_U(edges[i + 1]) + k]
            beta[k] = 1e-100 * s[k] / value if value > 1e-300 else 0.0
        clear(beta, after, 24)
        for k in range(_U(n)):
            p[k] = trail[_U(edges[i]) + k]
        _age(p, n, x, v)
        size, aged = min(n, after + 1), v
        if hidden:
            unseen(pieces, i, sizes.chances, d)
            count = series(d, math.exp(-depth), e[: _growth(n, m, hidden)])
            size, aged = min(n + count - 1, after + 1), w
            clear(w, 0, size + 16)
            convolve(v, n, e, count, w, size)
        if shot > 0 and sizes.ratio > 0:
            level = work[after] = 0.0
            for k in range(after - 1, -1, -1):
                work[_U(k)] = level = level * sizes.ratio + chances[0] * beta[_U(k)]
        else:
            correlate(chances, m if shot > 0 else 0, beta, after, work, size)
        total, from_shot, from_plain = _causes(aged, beta, work, size, shot, plain, t)
        out[P_SHOT, i], out[P_PLAIN, i], out[WAITING, i] = from_shot / total, from_plain / total, 0
        if hidden:
            clear(t, size, 24)
            correlate(w, size, t, size, work, m)
            for k in range(m):
                work[k] = chances[k] * work[k] / total
            out[WAITING, i] = credit(pieces, i, work[:m], tally, shots)
            correlate(e[PAD:], count, t, size, work, n)
        elif len(tally) and shot > 0:
            correlate(v, n, beta, after, work, m)
            for k in range(m):
                tally[k] += shot * chances[k] * work[k] / total
        clear(t, size, max(n - size, 0))
        out[WAITING, i] += x * _smooth(v, work if hidden else t, n, 1 / total, s)
    return s[:n].copy()


@jit_reordered
def _causes(
    w: Floats, beta: Floats, spread: Floats, n: int, shot: float, plain: float, t: Floats
) -> tuple[float, float, float]:
    """t_k, the worth of K = k just before the event; sum w t, and its shot and plain parts."""
    t[0] = shot * spread[0] + plain * beta[0]
    total, from_shot, from_plain = w[0] * t[0], w[0] * spread[0], w[0] * beta[0]
    for k in range(_U(1), _U(n)):
        t[k] = shot * spread[k] + plain * beta[k] + float(np.int32(k)) * beta[k - _U(1)]
        total += w[k] * t[k]
        from_shot += w[k] * spread[k]
        from_plain += w[k] * beta[k]
    return total, shot * from_shot, plain * from_plain


@jit_reordered
def _smooth(v: Floats, t: Floats, n: int, unit: float, s: Floats) -> float:
    """s = v t unit, and its mean."""
    mean = 0.0
    for k in range(_U(n)):
        s[k] = v[k] * t[k]
    for k in range(_U(n)):
        s[k] *= unit
        mean += float(np.int32(k)) * s[k]
    return mean


@jit
def credit(pieces: Pieces, i: int, worth: Floats, tally: Floats, shots: Floats) -> float:
    """Count the hidden bursts of silence i, whose smoothed means are worth_m d_m / c_m.

    Returns the mean integral of their sizes over what is left of the silence.
    """
    integral = 0.0
    for piece in range(pieces.edges[i], pieces.edges[i + 1]):
        length, behind = pieces.lengths[piece], pieces.behind[piece]
        kept, lost = kept_and_lost(length)
        older, weight, gone, left = math.exp(-behind), pieces.rates[piece], 0.0, 1.0
        for m in range(1, len(worth)):
            weight, gone, left = weight * older, lost + kept * gone, left * kept * (left > 1e-150)
            if weight < 1e-300:
                break
            share = worth[m] * weight / m
            shots[piece] += share * gone
            integral += share * (gone * (1 + m * behind) - m * length * left)
            if len(tally):
                tally[m] += share * gone
    return integral
