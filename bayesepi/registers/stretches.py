"""How many records a register has on each day, and where that looks like a fault of delivery."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_YEAR = 365.25
_THIN = 0.62  # of the least that a comparable stretch has
_MOST_STRETCHES = 400  # A longer calendar is cut into years.


class Stretch(NamedTuple):
    """The times from `first` up to, but not including, `end`."""

    first: float
    end: float


class Calendar:
    """`times` rise, and each has so many `rows`. Days of dates are `dated`."""

    def __init__(self, times: np.ndarray, rows: np.ndarray, dated: bool, step: float) -> None:
        self.dated, self.step = dated, step
        core = _core(times, rows, dated)
        outside = np.ones(len(times), dtype=bool)
        outside[core] = False
        #: Times far from all the others, and how many rows have them.
        self.strays, self.stray_rows = times[outside], int(rows[outside].sum())
        self.times, self.totals = times[core], np.append(0, np.cumsum(rows[core]))
        self.first, self.last = float(self.times[0]), float(self.times[-1])
        self.end = self.last + step

    def count(self, first: np.ndarray | float, end: np.ndarray | float) -> np.ndarray:
        low, high = (np.searchsorted(self.times, edge) for edge in (first, end))
        return np.asarray(self.totals[high] - self.totals[low], dtype=float)

    def usual_gap(self) -> float:
        """The longest time without a record that comes again and again, as each summer may."""
        gaps = np.sort(np.diff(self.times))
        return float(gaps[-2]) * 1.1 if len(gaps) > 1 and gaps[-1] < _YEAR else 0.0

    def thin_stretches(self) -> Iterator[tuple[Stretch, float]]:
        """Stretches with far fewer rows than those before, after and in other years.

        They do not overlap, the clearest come first, and each comes with the count expected.
        """
        first, end = self._candidates()
        found, expected = self.count(first, end), self._expected(first, end)
        with np.errstate(invalid="ignore", divide="ignore"):
            # The deviance, which is largest where a stretch holds the whole fault and no more.
            score = expected - found + found * np.log(np.maximum(found, 1e-9) / expected)
            clear = (found < _THIN * expected) & (expected - found > 4 * np.sqrt(expected + found))
        score[found == 0] += score[clear].max(initial=0)  # An empty stretch has the surest bounds.
        while clear.any():
            best = np.flatnonzero(clear)[np.argmax(score[clear])]
            yield Stretch(first[best], end[best]), float(expected[best])
            clear &= (end <= first[best]) | (first >= end[best])

    def neighbours(self, stretch: Stretch) -> list[Stretch]:
        """The stretches before and after, of the same length as far as the register goes."""
        length = stretch.end - stretch.first
        before = Stretch(max(stretch.first - length, self.first), stretch.first)
        after = Stretch(stretch.end, min(stretch.end + length, self.end))
        return [side for side in (before, after) if side.end > side.first]

    def _candidates(self) -> tuple[np.ndarray, np.ndarray]:
        """Every run of whole months, and every unusually long run of days without a record."""
        gaps = np.diff(self.times)
        usual = np.quantile(gaps, 0.9) if len(gaps) else np.inf
        edges = self._edges()
        first, end = (edges[side] for side in np.triu_indices(len(edges), 1))
        long = (end - first >= max(4 * usual, 14 * self.dated)) & (
            end - first < 0.7 * (self.end - self.first)
        )
        empty = np.flatnonzero(gaps > max(1.5 * usual, 14 * self.step))
        return (
            np.concatenate([first[long], self.times[empty] + self.step]),
            np.concatenate([end[long], self.times[empty + 1]]),
        )

    def _edges(self) -> np.ndarray:
        if not self.dated:
            return np.linspace(self.first, self.end, 121)
        unit = "M" if self.end - self.first < 30 * _MOST_STRETCHES else "Y"
        ends = (
            np.array([self.first, self.last]).astype("datetime64[D]").astype(f"datetime64[{unit}]")
        )
        inner = np.arange(*ends.astype("int64") + 1).astype(ends.dtype)
        inner = inner.astype("datetime64[D]").astype(float)
        return np.concatenate([[self.first], inner, [self.end]])

    def _like(self, first: np.ndarray, end: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The count in the shifted stretch, scaled up if only some of it is in the register."""
        low, high = (np.clip(edge + shift, self.first, self.end) for edge in (first, end))
        enough = high - low >= np.minimum(end - first, 0.9 * _YEAR) * 0.999
        return np.where(enough, self.count(low, high) * (end - first), np.nan) / np.where(
            enough, high - low, 1
        )

    def _expected(self, first: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The least of the comparable counts, so that neither a trend nor a season looks thin."""
        length = end - first
        years = np.round(np.ceil(length / (_YEAR + 1)) * _YEAR)
        before, after = self._like(first, end, -length), self._like(first, end, length)
        # Times that are numbers may be days too, and a shift beyond their range does no harm.
        # Seasons and holidays move by a few days from one year to the next.
        inner = first + 3 * self.dated, end - 3 * self.dated
        seasonal = np.fmin(self._like(*inner, -years), self._like(*inner, years))
        seasonal *= length / (inner[1] - inner[0])
        expected = np.fmin(np.fmin(before, after), seasonal)
        # With nothing to compare on one side, or in another year, the fall must be sudden too.
        sure = np.isfinite(before + after + seasonal)
        return np.where(sure | self._is_sudden(first, end), expected, np.nan)

    def _is_sudden(self, first: np.ndarray, end: np.ndarray) -> np.ndarray:
        width = np.minimum(31 if self.dated else (self.end - self.first) / 120, end - first)
        sudden = np.ones(len(first), dtype=bool)
        for edge, inward in ((first, width), (end, -width)):
            inside, outside, beyond = (
                self.count(*np.sort([edge + near * inward, edge + (near - 1) * inward], axis=0))
                for near in (1, 0, -1)
            )
            step = (inside < _THIN * outside) & (outside - inside > 3 * np.sqrt(outside + inside))
            level = outside > 0.75 * beyond - 3 * np.sqrt(beyond)
            sudden &= (step & level) | (edge <= self.first) | (edge >= self.end)
        return sudden | (self.count(first, end) == 0)


def _core(times: np.ndarray, rows: np.ndarray, dated: bool) -> slice:
    """The times without the few that a wide gap sets apart, at either end."""
    total, before = rows.sum(), np.cumsum(rows)[:-1]
    apart, gaps = np.minimum(before, total - before), np.diff(times)
    totals, middle = (
        np.append(0, np.cumsum(rows)),
        times[np.searchsorted(np.cumsum(rows), total / 2)],
    )
    early = times[1:] <= middle
    # The rows in a stretch as long as the gap, on the side where the register lies.
    near = np.where(early, times[1:], times[:-1])
    low, high = np.where(early, near, near - gaps), np.where(early, near + gaps, near)
    beside = totals[np.searchsorted(times, high, "right")] - totals[np.searchsorted(times, low)]
    dwarfs = (beside >= 0.9 * (total - apart)) & (beside >= 50 * apart)
    stray = dwarfs | (beside >= 500 * apart)
    stray &= gaps > (300 if dated else 0.1 * np.ptp(times))
    if dated:
        stray |= (gaps > 50 * _YEAR) & (apart < 0.25 * total)
    lows, highs = np.flatnonzero(stray & early) + 1, np.flatnonzero(stray & ~early) + 1
    return slice(lows.max(initial=0), highs.min(initial=len(times)))
