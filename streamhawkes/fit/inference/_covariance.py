"""How the errors of a fit's parameters go together.

They are kept as sums of independent errors. A network of 100 types has 10,000 weights, but most of
its independent errors move only one type's, so the whole matrix is made only on request.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats


class ErrorSource(NamedTuple):
    """Independent errors of unit size. The k-th moves ``names[i]`` by ``effects[i, k]``."""

    names: Sequence[str]
    effects: Floats


def unit_errors(hessian: Floats) -> Floats:
    """The effects of independent errors on a point, whose covariance is minus the inverse."""
    curvatures, axes = np.linalg.eigh(-hessian)
    return np.asarray(axes / np.sqrt(np.maximum(np.abs(curvatures), 1e-12)))


def covariance_of(sources: Sequence[ErrorSource], errors: Mapping[str, float]) -> Floats:
    """The matrix in the order of `errors`. A parameter without a finite one has nan beside it."""
    places = {name: place for place, name in enumerate(errors)}
    matrix = np.zeros((len(places), len(places)))
    for names, effects in sources:
        rows = [places[name] for name in names]
        matrix[np.ix_(rows, rows)] += effects @ effects.T
    sizes = np.array(list(errors.values()))
    unknown = ~np.isfinite(sizes)
    matrix[unknown] = matrix[:, unknown] = math.nan
    matrix[sizes == 0] = matrix[:, sizes == 0] = 0.0
    np.fill_diagonal(matrix, sizes**2)
    return matrix


def errors_of_sums(sources: Sequence[ErrorSource], sums: Sequence[Mapping[str, float]]) -> Floats:
    """The standard errors of sums of parameters, each with its factor.

    A sum can be well determined where its terms are not, such as two weights of one decay.
    """
    moved_by = defaultdict(list)
    for number, (names, effects) in enumerate(sources):
        for name, row in zip(names, effects, strict=True):
            moved_by[name].append((number, row))
    variances = []
    for terms in sums:
        moves: dict[int, Floats] = {}
        for name, factor in terms.items():
            for number, row in moved_by[name]:
                moves[number] = moves.get(number, 0.0) + factor * row
        variances.append(math.fsum(move @ move for move in moves.values()))
    return np.sqrt(variances)
