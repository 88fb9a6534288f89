"""Telling readings that are probably slips from extremes that are real.

A slip is rare, far from the other readings, and shows in one variable alone. A real extreme recurs
where it first came, or has a cause or an effect that was measured too.
"""

import operator
from dataclasses import dataclass

import numpy as np

_FEWEST = 5
# More than two readings, and than one in this many, on one side are a tail.
_RARE = 20
# The least gap to a far reading, in ranges of the others. Few others must leave it a chance below
# the second, and a long tail can raise it to the third.
_GAP, _CHANCE, _WIDEST_GAP = 3.0, 1e-8, 50.0
# An outcome may be far because its trial was. So it needs these wider gaps, where no curve can
# judge it and where one has found it in place.
GAP_WITHOUT_A_CURVE, GAP_BESIDE_A_CURVE = 12.0, 300.0
# Readings that differ in size by less than this factor may be steps of one slope.
_WIDEST_STEP = 40.0
# Small counts differ by this much by chance.
_LEAST_RANGE_OF_COUNTS = 3.0
# Whether a reading is out of place is judged by small Gaussian processes, with these length scales
# and shares of noise. They need no torch, so that the command `tell` stays quick.
_LENGTHSCALES, _NOISES = (0.15, 0.4, 1.2), np.logspace(-6, 1, 12)
# Trials must have gone to this many places before they show what to expect of a remote one.
_FEWEST_FOR_A_CURVE, _FEWEST_PLACES, _NEIGHBOURS = 10, 10, 7
# It must be this many deviations from its prediction, and leaving it out must gain these log odds.
_OUT_OF_PLACE, _LOG_ODDS = 7.0, 12.0
# Distances, in widths of the domains.
SAME, _CLOSE, _NEARBY = 1e-3, 0.05, 0.2
# The least error that matters, in ranges of the other readings; and where nothing shows what to
# expect.
_MATERIAL, _BLIND = 0.5, 30.0
# Real extremes of one kind are within this factor of each other, and at least this common in a
# region, or at one setting.
_ALIKE, _RECURRING, _AT_ONE_SETTING = 3.0, 1 / 16, 1 / 30
# A penalty lies this many ranges from the other outcomes and is this many times their size. It is
# one even beside trials that went well if it is the last number of times their size.
_PENALTY_GAP, _PENALTY_SIZE, _SURE_PENALTY = 30.0, 10.0, 1e4

# How far a reading is off, signed, and the rows that it was compared with.
Extreme = tuple[float, np.ndarray]


@dataclass(frozen=True)
class Places:
    """Where trials were run. Coordinates span about 1; labels and scopes lie far apart.

    Attributes:
        settings: The columns for scopes and actions. The others are for contexts.
    """

    coordinates: np.ndarray
    settings: int

    def distances(
        self, rows: np.ndarray, among: slice = slice(None), contexts: bool = True
    ) -> np.ndarray:
        """The greatest difference in any coordinate, (rows, among)."""
        points = self.coordinates[:, : None if contexts else self.settings]
        found = np.zeros((len(rows), len(points[among])))
        for own, others in zip(points[rows].T, points[among].T, strict=True):
            np.maximum(found, np.abs(own[:, None] - others), out=found)
        return found


def has_a_curve(values: np.ndarray) -> bool:
    """Whether `out_of_place` can judge these readings."""
    values = values[np.isfinite(values)]
    return len(values) >= _FEWEST_FOR_A_CURVE and len(np.unique(values)) >= _FEWEST


def are_verdicts(values: np.ndarray) -> bool:
    """Whether they are all 0 or 1, and enough of each to be no small counts."""
    counts = (values == 0).sum(), (values == 1).sum()
    return bool(sum(counts) == np.isfinite(values).sum() and min(counts) >= _FEWEST)


def far_out(values: np.ndarray, gap: float = _GAP) -> dict[int, float]:
    """The positions of readings that a wide gap parts from the rest, and by how much, signed."""
    ordered = np.sort(values[np.isfinite(values)]) / 2
    count = len(ordered)
    if count < _FEWEST:
        return {}
    low = min(max(2, count // _RARE), count // _FEWEST)
    high = count - 1 - low
    if ordered[low] == ordered[high]:
        return {}
    floor = _LEAST_RANGE_OF_COUNTS / 2 * (not (ordered % 0.5).any())
    floor *= not are_verdicts(2 * ordered[low : high + 1])
    while True:
        span = max(ordered[high] - ordered[low], floor)
        inner, least = min(3, (high - low) // 2), gap + _CHANCE ** (-1 / (high - low))

        def is_narrow(step: float, rest: float, span: float = span, least: float = least) -> bool:
            tail = span / max(rest, span / _WIDEST_GAP)
            return bool(step / span <= max(least, tail))

        if high + 1 < count and is_narrow(
            ordered[high + 1] - ordered[high], ordered[high - inner] - ordered[low]
        ):
            high += 1
        elif low and is_narrow(
            ordered[low] - ordered[low - 1], ordered[high] - ordered[low + inner]
        ):
            low -= 1
        else:
            break
    excess = values / 2 - (values / 2).clip(ordered[low], ordered[high])
    return {int(row): float(excess[row]) * 2 for row in np.flatnonzero(np.abs(excess) > 0)}


def out_of_place(table: np.ndarray, points: np.ndarray) -> dict[tuple[int, int], Extreme]:
    """By row and column, the readings that lie far from a smooth curve over the `points`."""
    if not table.size:
        return {}
    squares = np.zeros((len(points), len(points)))
    for coordinate in points.T:
        squares += np.minimum(np.abs(coordinate[:, None] - coordinate), 1) ** 2
    squares /= max(1, (np.ptp(points, axis=0) > 0).sum())
    is_pioneer = np.asarray(~np.tril(squares < (_NEARBY / 2) ** 2, -1).any(1))
    found, spectra = {}, dict[bytes, list[tuple[np.ndarray, np.ndarray]]]()
    for column, values in enumerate(table.T):
        rows = np.flatnonzero(np.isfinite(values))
        ordered = np.unique(values[rows])
        if rows.tobytes() not in spectra:
            among = squares[np.ix_(rows, rows)]
            kernels = (1 + np.exp(-0.5 * among / length**2) for length in _LENGTHSCALES)
            spectra[rows.tobytes()] = [np.linalg.eigh(kernel) for kernel in kernels]
        unit = ordered[-2] / 2 - ordered[1] / 2
        scores = (values[rows] / 2 - np.median(values[rows] / 2)) / unit
        floor = _OUT_OF_PLACE * _LEAST_RANGE_OF_COUNTS * (not (ordered % 1).any())
        misfits = _misfits(scores.clip(-1e3, 1e3), spectra[rows.tobytes()])
        for index, error in sorted(misfits.items(), key=lambda item: -abs(item[1])):
            # A remote place may well be extreme, and a smaller error could hardly move the answer.
            nearest = rows[np.delete(np.arange(len(rows)), index)]
            nearest = nearest[squares[rows[index], nearest].argsort(kind="stable")][:_NEIGHBOURS]
            distance = squares[rows[index], nearest[1]] ** 0.5 / _NEARBY
            is_blind = is_pioneer[rows].sum() < _FEWEST_PLACES
            alone = np.inf if is_blind and distance > 1 else _MATERIAL * max(1, distance**2)
            together = _BLIND if is_blind and distance > 0.25 else _GAP * max(1, distance)
            # It is set apart with the larger slips alone, or with all that are about as large.
            larger = [index, *(i for i in misfits if (rows[i], column) in found)]
            alike = [i for i in misfits if abs(misfits[i]) > 0.7 * abs(error)]
            ranges = (np.ptp(np.delete(scores, left_out)) for left_out in (larger, alike))
            least = min(map(operator.mul, (alone, together), ranges))
            if abs(error) > least and abs(2 * unit * error) > floor:
                found[int(rows[index]), column] = 2 * unit * error, nearest
    return found


def _misfits(values: np.ndarray, spectra: list[tuple[np.ndarray, np.ndarray]]) -> dict[int, float]:
    """The few values that no model explains, with their leave-one-out residuals.

    Each model's scale is integrated out, and what leaving out a value does has a closed form.
    """
    inverses = np.array([1 / (sizes.clip(0) + _NOISES[:, None]) for sizes, _ in spectra])
    axes, count = np.array([own for _, own in spectra]), len(values)
    weights = np.vstack((inverses * (values @ axes)[:, None]) @ axes.swapaxes(1, 2))
    diagonals = np.vstack(inverses @ np.square(axes).swapaxes(1, 2))
    misfit, volume = weights @ values, -np.log(inverses).sum(2).ravel()
    evidence = (-0.5 * (volume + count * np.log(misfit / count))).max()
    found, candidates, gain = dict[int, float](), dict[int, float](), 0.0
    removed: list[np.ndarray] = []
    for left in range(count - 1, count - 3 - count // _RARE // 2, -1):
        drops = weights**2 / diagonals
        rests = (misfit[:, None] - drops).clip(1e-9 * misfit[:, None])
        without = -0.5 * (volume[:, None] + np.log(diagonals) + left * np.log(rests / left))
        without[:, [*candidates]] = -np.inf
        model, index = map(int, np.unravel_index(without.argmax(), without.shape))
        candidates[index] = float(weights[model, index] / diagonals[model, index])
        gain, evidence = gain + without[model, index] - evidence, without[model, index]
        is_far = drops[model, index] > _OUT_OF_PLACE**2 * rests[model, index] / left
        if is_far and gain > _LOG_ODDS * (len(candidates) - len(found)):
            found, gain = dict(candidates), 0.0
        column = np.vstack((inverses * axes[:, None, index]) @ axes.swapaxes(1, 2))
        column -= sum(old * old[:, index, None] for old in removed)
        removed.append(column / np.sqrt(diagonals[:, index, None]))
        misfit, volume = rests[:, index], volume + np.log(diagonals[:, index])
        weights = weights - column * weights[:, index, None] / diagonals[:, index, None]
        diagonals = (diagonals - column**2 / diagonals[:, index, None]).clip(1e-12)
    return found


def recurring(
    excesses: dict[int, float], places: Places, values: np.ndarray, good: float
) -> set[int]:
    """Those of one variable's extremes that came back. `good` is the sign of a payoff, or 0."""
    rows, sizes = np.array([*excesses]), np.array([*excesses.values()])
    alike = np.abs(np.log(np.abs(sizes))[:, None] - np.log(np.abs(sizes))) <= np.log(_ALIKE)
    alike &= np.sign(sizes)[:, None] == np.sign(sizes)
    everything, settings = places.distances(rows), places.distances(rows, contexts=False)
    is_real, is_read = np.zeros(len(rows), dtype=bool), np.isfinite(values)
    for index, size in enumerate(sizes):
        twins = rows[alike[index]]
        close = (everything[index] <= _CLOSE) & is_read
        # Most reruns agree.
        agrees = np.abs(values - values[rows[index]]) < abs(size) / 2
        is_real[index] = max(2, close.sum() / 2) <= (close & agrees).sum()
        # A payoff came twice at one setting. Were both slips, little would be lost.
        payoffs = rows[sizes * good > 0]
        is_real[index] |= size * good > 0 and (settings[index, payoffs] <= SAME).sum() > 1
        same = (settings[index] <= SAME) & is_read
        is_real[index] |= same[twins].sum() >= max(3, _AT_ONE_SETTING * same.sum())
        for distances in (settings[index], everything[index]):
            reaches = np.sort(distances[twins])
            trials = np.searchsorted(np.sort(distances[is_read]), reaches, "right")
            is_real[index] |= (np.arange(1, len(twins) + 1) >= _RECURRING * trials)[2:].any()
    return {*rows[alike[is_real].any(0)].tolist()}


def is_uncharted(row: int, excess: float, values: np.ndarray, places: Places) -> bool:
    """Whether a reading may be far only because the other trials keep to a few places."""
    rows = np.flatnonzero(np.isfinite(values))
    rows = np.union1d(rows[np.linspace(0, len(rows) - 1, min(len(rows), 100)).astype(int)], [row])
    distances = places.distances(rows)[:, rows]
    is_pioneer = ~np.tril(distances <= _CLOSE * 3, -1).any(1)
    if is_pioneer.sum() > _FEWEST_PLACES or np.sort(distances[rows == row][0])[1] <= _CLOSE:
        return False
    # Among evenly spaced trials, none is lone.
    spacings = np.partition(distances, 1, axis=1)[:, 1]
    if spacings[rows == row][0] < 1.5 * np.median(spacings):
        return False
    # The other lone trials then lead up to it, in steps.
    sizes = np.abs(values[rows] - np.median(values[rows])) / abs(excess)
    is_alike = np.abs(values[rows] - values[row]) < abs(excess) / 10
    return bool((~is_alike & (sizes > 1 / _WIDEST_STEP) & (sizes < _WIDEST_STEP)).any())


def stands_out(value: float, others: np.ndarray, is_label: bool) -> bool:
    """Whether it lies beyond the `others` by more than half their range."""
    others = others[np.isfinite(others)] / 2
    if not len(others) or np.isnan(value):
        return False
    if is_label:
        return value / 2 not in others and len(np.unique(others)) <= len(others) / 2
    return bool(max(value / 2 - others.max(), others.min() - value / 2) > np.ptp(others) / 2)


def penalties(losses: np.ndarray, places: Places) -> tuple[np.ndarray, bool]:
    """The rows with one huge loss that has come more than once, and whether they mark a region."""
    rows = np.flatnonzero(losses == losses.max())
    worst, others = losses.max() / 2, np.delete(losses, rows) / 2
    if len(rows) < 2 or not len(others) or not np.ptp(others):
        return rows[:0], False
    size = abs(worst) / _PENALTY_SIZE
    if (worst - others.max()) / _PENALTY_GAP < np.ptp(others) or size < np.abs(others).max():
        return rows[:0], False
    distances = places.distances(rows[:_RARE], contexts=False)
    is_mixed = (np.delete(distances, rows, 1).min(1) <= SAME).mean() >= 0.5
    if is_mixed and abs(worst) / _SURE_PENALTY < np.abs(others).max():
        return rows[:0], False
    return rows, len(rows) > 2 or bool(np.partition(distances[0], 1)[1] == distances[0, rows[1]])
