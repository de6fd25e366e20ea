"""The prior of a whole model: what the user asked for, and the defaults for the rest."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from bayesepi.arrays import Array
from bayesepi.errors import ModelError, suggestion
from bayesepi.inference.priors import Prior, density_of, is_proper
from bayesepi.inference.terms import Term, coefficient_matrix

Priors = Prior | str | Mapping[str, Prior | str] | None
FLAT = Prior("Flat")
#: Each set's own intercept, at the centre of the covariates.
SET_INTERCEPT = Prior("Normal", mu=0, sigma=5)


class JointPrior:
    """`chosen` has the priors that are not defaults. `name` is "jeffreys", "flat" or None.

    Each prior applies to one *coordinate*: the coefficient itself or, for an intercept with its
    default prior, the intercept at the centre of the other columns.
    """

    def __init__(
        self, terms: Sequence[Term], chosen: Mapping[str, Prior], name: str | None = None
    ) -> None:
        self.terms, self.chosen, self.name = list(terms), dict(chosen), name
        self.jeffreys = name == "jeffreys"
        self.priors = [
            FLAT if name else chosen.get(term.name) or _default(term) for term in self.terms
        ]
        self.nuisance = FLAT if name else SET_INTERCEPT
        self.units = np.array([term.unit for term in terms])
        own_scale = np.array([bool(name) or term.name in chosen for term in terms])
        #: Turns theta into the coordinates.
        self.matrix = np.where(
            own_scale[:, None], coefficient_matrix(terms), np.diag(1 / self.units)
        )

    @classmethod
    def resolve(cls, priors: Priors, terms: Sequence[Term]) -> "JointPrior":
        if priors is None:
            return cls(terms, {})
        if isinstance(priors, str):
            if priors.lower() not in ("jeffreys", "flat"):
                hint = suggestion(priors, ["jeffreys", "flat"])
                raise ModelError(f"There is no prior called {priors!r}. {hint}")
            return cls(terms, {}, priors.lower())
        if isinstance(priors, Prior):
            ratios = [term.name for term in terms if term.scale == "ratio"]
            if not ratios:
                raise ModelError(
                    "One prior for all terms applies to ratios, and this model has none. Give "
                    f"priors by term, such as {{{terms[0].name!r}: prior}}."
                )
            return cls(terms, dict.fromkeys(ratios, priors))
        if not isinstance(priors, Mapping):
            raise ModelError(
                f'`priors` must be "jeffreys", "flat", a be.Prior or a dict of be.Prior by term, '
                f"not {type(priors).__name__}."
            )
        return cls(terms, _by_term(priors, [term.name for term in terms]))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, JointPrior)
            and (self.name, self.priors) == (other.name, other.priors)
            and np.array_equal(self.matrix, other.matrix)
        )

    __hash__ = None  # type: ignore[assignment]

    @cached_property
    def support(self) -> Array:
        """The lower and upper bounds of the coordinates."""
        return np.array([density_of(prior).support for prior in self.priors]).T

    @cached_property
    def proper(self) -> Array:
        """Whether each coordinate's prior is a distribution."""
        return np.array([is_proper(prior) for prior in self.priors])

    def nuisance_densities(self, values: Array) -> tuple[Array, Array]:
        """The log density of each set's intercept, and its slope."""
        return density_of(self.nuisance).log_density(values)

    @cached_property
    def _normals(self) -> tuple[Array, Array, Array, dict[Prior, list[int]]]:
        """Normal priors are evaluated together, since they are most of nearly every model."""
        mean, precision, constant = np.zeros((3, len(self.priors)))
        others: dict[Prior, list[int]] = {}
        for index, prior in enumerate(self.priors):
            if prior.distribution == "Normal" and "tau" not in prior.parameters:
                mean[index] = prior.parameters.get("mu", 0.0)
                precision[index] = prior.parameters.get("sigma", 1.0) ** -2
                constant[index] = np.log(precision[index] / (2 * np.pi)) / 2
            elif prior != FLAT:
                others.setdefault(prior, []).append(index)
        return mean, precision, constant, others

    def log_densities(self, coordinates: Array) -> tuple[Array, Array]:
        """Each coordinate's log density and its slope. Jeffreys' determinant is not included."""
        mean, precision, constant, others = self._normals
        away = mean - coordinates
        slopes = away * precision
        values = constant - 0.5 * away * slopes
        for prior, places in others.items():
            values[..., places], slopes[..., places] = density_of(prior).log_density(
                coordinates[..., places]
            )
        return values, slopes

    def log_density(self, theta: Array) -> Array:
        """The total for each row of draws, nuisance parameters included."""
        head, rest = np.split(theta, [len(self.terms)], axis=-1)
        total = self.log_densities(head @ self.matrix.T)[0].sum(axis=-1)
        return total + density_of(self.nuisance).log_density(rest)[0].sum(axis=-1)

    def draw(self, count: int, nuisance: int, rng: np.random.Generator) -> Array:
        if not self.proper.all():
            reason = "a flat prior is not a distribution"
            if self.jeffreys:
                reason = "Jeffreys' prior has no sampler of its own"
            raise ModelError(
                f"Nothing can be drawn from this prior, because {reason}. Use the default priors "
                "or be.Prior for a prior predictive check."
            )
        coordinates = np.array([density_of(prior).draw(count, rng) for prior in self.priors])
        rest = density_of(self.nuisance).draw(count * nuisance, rng).reshape(count, nuisance)
        return np.hstack([np.linalg.solve(self.matrix, coordinates).T, rest])

    def lines(self) -> list[str]:
        return [f"{name}: {words}" for name, words in self.describe().items()]

    def describe(self) -> dict[str, str]:
        if self.name:
            words = "Jeffreys' prior (its mode is Firth's estimate)" if self.jeffreys else "Flat"
            return {"all terms": words}
        centred = {term.intercept for term in self.terms}
        lines = {}
        for term, prior in zip(self.terms, self.priors, strict=True):
            words = repr(prior)
            if term.name not in self.chosen:
                words += ", the default"
                if term.unit != 1:
                    words += f": sigma={term.prior_sd:g} per difference of {term.unit:.3g}"
                if term.name in centred:
                    words += ", at the mean of the covariates"
            lines[term.name] = words
        return lines


def _default(term: Term) -> Prior:
    return Prior("Normal", mu=term.prior_mean / term.unit, sigma=term.prior_sd / term.unit)


def _by_term(priors: Mapping[str, Prior | str], names: list[str]) -> dict[str, Prior]:
    """A factor's name stands for all its levels, unless a level has a prior of its own."""
    chosen: dict[str, Prior] = {}
    for key, prior in priors.items():
        levels = [name for name in names if name.startswith(f"{key}[") and "]:" not in name]
        if key not in names and not levels:
            raise ModelError(
                f"`priors` names `{key}`, which is not a term. {suggestion(key, names)}"
            )
        if isinstance(prior, str) and prior.lower() == "flat":
            prior = FLAT
        if not isinstance(prior, Prior):
            raise ModelError(
                f'The prior for `{key}` must be a be.Prior or "flat", not {prior!r}. Jeffreys\' '
                'prior covers all terms at once: priors="jeffreys".'
            )
        chosen = {**chosen, key: prior} if key in names else dict.fromkeys(levels, prior) | chosen
    return chosen
