"""What a sampler returns."""

from dataclasses import dataclass, field

from bayesepi.arrays import Array
from bayesepi.inference.checks import Check


@dataclass
class Sample:
    #: "nuts", "laplace" or "map". The one draw of "map" is the mode.
    method: str
    #: Chains by draws by parameters.
    theta: Array
    #: The log-likelihood plus the log prior at each draw, up to a constant.
    log_density: Array
    checks: list[Check]
    stats: dict[str, Array] = field(default_factory=dict)
    #: How it was run, as a phrase.
    settings: str = ""
    #: Why the method is not the one asked for.
    fallback: str | None = None
    #: R-hat and the effective sample size of each coefficient, where they apply.
    r_hat: Array | None = None
    ess: Array | None = None

    @property
    def flat(self) -> Array:
        return self.theta.reshape(-1, self.theta.shape[-1])
