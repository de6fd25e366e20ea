"""A prior for one coefficient."""

import numbers
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, expit, logit, ndtri

from bayesepi.arrays import Array
from bayesepi.errors import ModelError, require_between

# The log density at each value, and its slope.
Density = tuple[Array, Array]


def _normal(x: Array, mu: float = 0.0, sigma: float = 1.0) -> Density:
    z = (x - mu) / sigma
    return -0.5 * z * z - np.log(sigma * np.sqrt(2 * np.pi)), -z / sigma


def _student(x: Array, nu: float, mu: float = 0.0, sigma: float = 1.0) -> Density:
    z = (x - mu) / sigma
    constant = betaln(nu / 2, 0.5) + np.log(sigma * np.sqrt(nu))
    return -(nu + 1) / 2 * np.log1p(z * z / nu) - constant, -(nu + 1) * z / (nu + z * z) / sigma


def _log_f(x: Array, m: float = 1.0) -> Density:
    return m / 2 * x - m * np.logaddexp(0, x) - betaln(m / 2, m / 2), m / 2 - m * expit(x)


class _Family(NamedTuple):
    density: Callable[..., Density]
    draw: Callable[..., Array] | None
    positive: tuple[str, ...]
    free: tuple[str, ...] = ()
    required: tuple[str, ...] = ()


# The usual priors are written out, so that using them needs neither PyMC nor a compiler.
_FAMILIES = {
    "Normal": _Family(
        _normal, lambda rng, n, mu=0, sigma=1: rng.normal(mu, sigma, n), ("sigma",), ("mu",)
    ),
    "StudentT": _Family(
        _student,
        lambda rng, n, nu, mu=0, sigma=1: mu + sigma * rng.standard_t(nu, n),
        ("nu", "sigma"),
        ("mu",),
        ("nu",),
    ),
    "Cauchy": _Family(
        lambda x, alpha, beta: _student(x, 1.0, alpha, beta),
        lambda rng, n, alpha, beta: alpha + beta * rng.standard_cauchy(n),
        ("beta",),
        ("alpha",),
        ("alpha", "beta"),
    ),
    "LogF": _Family(_log_f, lambda rng, n, m=1: logit(rng.beta(m / 2, m / 2, n)), ("m",)),
    "Flat": _Family(lambda x: (np.zeros_like(x), np.zeros_like(x)), None, ()),
}


class Prior:
    """A prior on a coefficient's own (log) scale.

    `distribution` names any continuous PyMC distribution, with that distribution's parameters,
    or is `"LogF"`: Greenland's log-F(m, m), which adds m/2 cases and m/2 controls of prior data.

    >>> Prior("Normal", mu=0, sigma=1)
    Normal(mu=0, sigma=1)
    """

    def __init__(self, distribution: str, **parameters: float) -> None:
        for name, value in parameters.items():
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or np.isnan(value):
                raise ModelError(f"The prior's `{name}` must be a number, not {value!r}.")
        self.distribution = str(distribution)
        self.parameters = {name: float(value) for name, value in parameters.items()}
        family = self._family
        if family is not None:
            for name, value in parameters.items():
                require_between(name, value, 0 if name in family.positive else -np.inf)
        elif distribution == "LogF":
            raise ModelError('The log-F prior takes only `m`, as in Prior("LogF", m=2).')
        else:
            _ = self._from_pymc

    @classmethod
    def from_ratio(cls, lower: float, upper: float, *, prob: float = 0.95) -> "Prior":
        """The normal prior under which the ratio lies between the limits with this probability."""
        require_between("lower", lower, 0)
        require_between("upper", upper, lower)
        require_between("prob", prob, 0, 1)
        sigma = np.log(upper / lower) / (2 * ndtri(0.5 + prob / 2))
        return cls("Normal", mu=np.log(lower * upper) / 2, sigma=sigma)

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}={value:.4g}" for name, value in self.parameters.items())
        return f"{self.distribution}({parameters})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.__getstate__() == other.__getstate__()

    def __hash__(self) -> int:
        return hash((self.distribution, frozenset(self.parameters.items())))

    def __getstate__(self) -> dict[str, Any]:
        return {"distribution": self.distribution, "parameters": self.parameters}

    @property
    def _family(self) -> _Family | None:
        family, given = _FAMILIES.get(self.distribution), set(self.parameters)
        if family is None or not set(family.required) <= given <= {*family.positive, *family.free}:
            return None
        return family

    @cached_property
    def _from_pymc(self) -> Any:
        from bayesepi.inference.pymc_priors import PymcPrior

        return PymcPrior(self.distribution, self.parameters)

    @property
    def _proper(self) -> bool:
        return self.distribution not in ("Flat", "HalfFlat")

    @property
    def _support(self) -> tuple[float, float]:
        return (-np.inf, np.inf) if self._family else self._from_pymc.support

    def _log_density(self, values: Array) -> Density:
        if family := self._family:
            return family.density(values, **self.parameters)
        return self._from_pymc.log_density(values)

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        if (family := self._family) and family.draw:
            return family.draw(rng, count, **self.parameters)
        return self._from_pymc.draw(count, rng)
