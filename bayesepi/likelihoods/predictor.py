"""The linear predictor under every likelihood: terms, an offset and group effects."""

from dataclasses import dataclass, replace

import numpy as np

from bayesepi.arrays import Array, ScaledColumns


@dataclass(frozen=True)
class Groups:
    """Which effects each row takes, and what multiplies them. Both arrays are layers by rows.

    Each group term is a layer, so the cost follows the rows, however many groups there are.
    """

    #: The place of each row's effect among all the effects.
    index: Array
    #: 1 for a group's own intercept, or the covariate whose slope varies.
    loading: Array
    #: The number of effects.
    size: int

    def __call__(self, effects: Array) -> Array:
        contributions = effects.take(self.index)
        contributions *= self.loading
        return contributions[0] if len(contributions) == 1 else contributions.sum(axis=0)

    def totals(self, residuals: Array) -> Array:
        """For each effect, the sum of loading times residual over its rows."""
        return np.bincount(self.index.ravel(), (self.loading * residuals).ravel(), self.size)

    def take(self, rows: Array) -> "Groups":
        return Groups(self.index.take(rows, axis=1), self.loading.take(rows, axis=1), self.size)

    def minus(self, other: "Groups") -> "Groups":
        shared = self.index == other.index
        index = np.vstack([self.index, other.index])
        loading = np.vstack([self.loading - shared * other.loading, ~shared * -other.loading])
        needed = loading.any(axis=1)
        needed[0] = True
        return Groups(index[needed], loading[needed], self.size)


@dataclass(frozen=True)
class LinearPredictor:
    """Its parameters are a coefficient for each term, followed by the group effects."""

    #: Terms by rows, so that each term is contiguous in memory.
    x: Array
    offset: Array | None = None
    groups: Groups | None = None

    @classmethod
    def of(cls, x: "Array | LinearPredictor") -> "LinearPredictor":
        """A plain matrix stands for a predictor with neither offset nor groups."""
        return x if isinstance(x, LinearPredictor) else cls(x)

    def free(self, rows: Array, size: int) -> "LinearPredictor":
        """The same offset, with a parameter for each of `size` rows in place of the terms.

        `rows` says which of them each of ours takes.
        """
        own = Groups(rows[None], np.ones((1, len(rows))), size)
        return LinearPredictor(np.empty((0, len(rows))), self.offset, own)

    @property
    def terms(self) -> int:
        return len(self.x)

    @property
    def effects(self) -> int:
        return 0 if self.groups is None else self.groups.size

    @property
    def work(self) -> int:
        """About how many array elements one evaluation touches."""
        return self.x.size + (0 if self.groups is None else 4 * self.groups.index.size)

    @property
    def covariates(self) -> list[Array]:
        """The arrays that parameters act on. Rows that agree in all of them move together."""
        x = self.x.columns if isinstance(self.x, ScaledColumns) else self.x
        parts = [x] if self.groups is None else [x, self.groups.loading]
        if self.groups is not None:
            parts.append(np.where(self.groups.loading == 0, -1, self.groups.index))
        return [row for part in parts for row in part]

    @property
    def pattern(self) -> list[Array]:
        """Rows that agree in all of these arrays have the same value at every theta."""
        return self.covariates if self.offset is None else [*self.covariates, self.offset]

    def and_effects(self, x: Array) -> Array:
        """The terms' columns `x`, followed by a column for each group effect."""
        return x if self.groups is None else np.vstack([x, *map(self.groups, np.eye(self.effects))])

    def __call__(self, theta: Array) -> Array:
        """Each row's value, as a new array."""
        if self.groups is None:
            eta = theta @ self.x
        else:
            eta = theta[: len(self.x)] @ self.x
            eta += self.groups(theta[len(self.x) :])
        if self.offset is not None:
            eta += self.offset
        return eta

    def gradient(self, residuals: Array) -> Array:
        """The chain rule, from the slope of a function in each row's value."""
        if self.groups is None:
            return self.x @ residuals
        return np.concatenate([self.x @ residuals, self.groups.totals(residuals)])

    def take(self, rows: Array) -> "LinearPredictor":
        """The rows at these positions, in an array of any shape, or where a mask is true."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows.ravel()
        return LinearPredictor(
            self.x.take(rows, axis=1),
            None if self.offset is None else self.offset.take(rows),
            None if self.groups is None else self.groups.take(rows),
        )

    def differences(self, rows: Array, reference: Array) -> "LinearPredictor":
        """The `rows` less their `reference` rows, which broadcast to the same shape."""
        x = self.x.take(rows, axis=1)
        x -= self.x.take(reference, axis=1)
        offset, groups = self.offset, self.groups
        if offset is not None:
            offset = (offset[rows] - offset[reference]).ravel()
        if groups is not None:
            references = np.broadcast_to(reference, rows.shape).ravel()
            groups = groups.take(rows.ravel()).minus(groups.take(references))
        return LinearPredictor(x.reshape(len(x), rows.size), offset, groups)

    def times(self, factor: Array) -> "LinearPredictor":
        """Each row multiplied by its own factor."""
        groups = self.groups
        return LinearPredictor(
            self.x * factor,
            None if self.offset is None else self.offset * factor,
            None if groups is None else replace(groups, loading=groups.loading * factor),
        )


Predictor = Array | LinearPredictor
