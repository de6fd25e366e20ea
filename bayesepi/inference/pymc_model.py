"""The PyMC model: priors as random variables, and the NumPy likelihood as a Potential."""

import warnings
from typing import Any

import numpy as np

from bayesepi.inference.compat import Apply, DifferentiableOp, pm, pt, pytensor
from bayesepi.inference.joint_prior import JointPrior
from bayesepi.inference.priors import Prior
from bayesepi.inference.pymc_priors import distribution_class
from bayesepi.inference.terms import coefficient_matrix
from bayesepi.likelihoods.base import ConcaveLikelihood, Likelihood

# Numba calls back into Python for this Op, which is intended: the work is in NumPy.
warnings.filterwarnings("ignore", message="Numba will use object mode to run LogLikelihood")


class LogLikelihood(DifferentiableOp):
    """Gives the value and the gradient together, since they share nearly all their work."""

    def __init__(self, likelihood: Likelihood, jeffreys_only: bool = False) -> None:
        self.likelihood, self.jeffreys_only = likelihood, jeffreys_only

    def make_node(self, theta: Any) -> Apply:
        return Apply(
            self, [pt.as_tensor_variable(theta).astype("float64")], [pt.dscalar(), pt.dvector()]
        )

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        plain = self.likelihood.evaluate(inputs[0])
        value, gradient = plain.value, plain.gradient
        if self.jeffreys_only:
            assert isinstance(self.likelihood, ConcaveLikelihood)
            penalised = self.likelihood.penalised(inputs[0])
            value, gradient = penalised.value - value, penalised.gradient - gradient
        outputs[0][0], outputs[1][0] = np.asarray(value, dtype=float), gradient

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not isinstance(cotangents[1].type, pytensor.gradient.DisconnectedType):
            return [pytensor.gradient.grad_not_implemented(self, 0, inputs[0])]
        return [cotangents[0] * outputs[1]]


def log_likelihood(likelihood: Likelihood, prior: JointPrior, coef: Any) -> Any:
    theta = pt.dot(np.linalg.inv(coefficient_matrix(prior.terms)), pt.as_tensor_variable(coef))
    return LogLikelihood(likelihood)(theta)[0]


def build_model(likelihood: Likelihood, prior: JointPrior) -> Any:
    names = [term.name for term in prior.terms]
    to_coef, to_theta = coefficient_matrix(prior.terms), np.linalg.inv(prior.matrix)
    with pm.Model(coords={"term": names}, model=None) as model:
        families = {(each.distribution, *each.parameters) for each in prior.priors}
        if len(families) == 1 and np.array_equal(prior.matrix, to_coef):
            theta = pt.dot(to_theta, _variable("coef", prior.priors, dims="term"))
        else:
            pairs = zip(_variable_names(prior), prior.priors, strict=True)
            theta = pt.dot(to_theta, pt.stack([_variable(name, [each]) for name, each in pairs]))
            pm.Deterministic("coef", pt.dot(to_coef, theta), dims="term")
        if likelihood.nuisance:
            intercepts = _variable("set_intercept", [prior.nuisance], shape=likelihood.nuisance)
            theta = pt.concatenate([theta, intercepts])
        pm.Potential("likelihood", LogLikelihood(likelihood)(theta)[0])
        if prior.jeffreys:
            pm.Potential("jeffreys", LogLikelihood(likelihood, jeffreys_only=True)(theta)[0])
    return model


def _variable_names(prior: JointPrior) -> list[str]:
    """An intercept whose prior holds at the mean of the covariates is marked as centred."""
    centred = (prior.matrix != coefficient_matrix(prior.terms)).any(axis=1)
    return [
        ("centred_" if flag else "coef_") + term.name.replace("/", " over ")
        for term, flag in zip(prior.terms, centred, strict=True)
    ]


def _variable(name: str, priors: list[Prior], **shape: Any) -> Any:
    """One random variable for priors of a single family."""
    parameters = {
        key: np.array([each.parameters[key] for each in priors]).squeeze()
        for key in priors[0].parameters
    }
    if priors[0].distribution == "LogF":
        return pm.CustomDist(
            name, parameters.get("m", 1.0), logp=_log_f, random=_draw_log_f, **shape
        )
    return distribution_class(priors[0].distribution)(name, **parameters, **shape)


def _log_f(value: Any, m: Any) -> Any:
    return m / 2 * value - m * pt.softplus(value) + pt.gammaln(m) - 2 * pt.gammaln(m / 2)


def _draw_log_f(m: Any, rng: Any = None, size: Any = None) -> Any:
    return np.log(rng.f(m, m, size))
