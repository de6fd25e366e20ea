"""A prior for one coefficient."""

import numbers

import numpy as np
from scipy.special import ndtri

from bayesepi.errors import ModelError, require_between
from bayesepi.inference.densities import Density, find_density


class Prior:
    """A prior on a coefficient's own (log) scale.

    Parameters
    ----------
    distribution : str
        The name of any continuous PyMC distribution, or `"LogF"`: Greenland's log-F(m, m), which
        adds m/2 cases and m/2 controls of prior data.
    **parameters : float
        That distribution's parameters, by the names that PyMC gives them.

    Attributes
    ----------
    distribution : str
        The name that was given.
    parameters : dict of str to float
        The parameters that were given.

    Examples
    --------
    >>> be.Prior("Normal", mu=0, sigma=1)
    Normal(mu=0, sigma=1)
    """

    def __init__(self, distribution: str, **parameters: float) -> None:
        for name, value in parameters.items():
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or np.isnan(value):
                raise ModelError(f"The prior's `{name}` must be a number, not {value!r}.")
        self.distribution = str(distribution)
        self.parameters = {name: float(value) for name, value in parameters.items()}
        density_of(self)  # So that a mistake is refused where it is made.

    @classmethod
    def from_ratio(cls, lower: float, upper: float, *, prob: float = 0.95) -> "Prior":
        """Make the normal prior under which a ratio probably lies between two limits.

        Parameters
        ----------
        lower, upper : float
            The limits, as ratios.
        prob : float, default 0.95
            The prior probability that the ratio lies between them.

        Returns
        -------
        Prior
            A normal prior on the log of the ratio.

        Examples
        --------
        >>> be.Prior.from_ratio(0.5, 2)
        Normal(mu=0, sigma=0.3537)
        """
        require_between("lower", lower, 0)
        require_between("upper", upper, lower)
        require_between("prob", prob, 0, 1)
        sigma = np.log(upper / lower) / (2 * ndtri(0.5 + prob / 2))
        return cls("Normal", mu=np.log(lower * upper) / 2, sigma=sigma)

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}={value:.4g}" for name, value in self.parameters.items())
        return f"{self.distribution}({parameters})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.distribution, frozenset(self.parameters.items())))


def density_of(prior: Prior) -> Density:
    return find_density(prior.distribution, prior.parameters)


def is_proper(prior: Prior) -> bool:
    """Whether it is a distribution, with a total probability of 1."""
    return prior.distribution not in ("Flat", "HalfFlat")
