"""The information and Firth's penalty against finite differences of what is checked elsewhere."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesepi as be
from tests import studies

SHAPES = [(1, 1), (1, 4), (2, 3), (3, 1), (12, 30), (1, 2)] * 3


def _sets(ties, shapes=SHAPES):
    return be.ConditionalLogit(
        "case ~ x + z + dose", studies.matched(shapes), strata="set", ties=ties
    )


def _cox(ties):
    data = studies.cohort()
    return be.Cox("event ~ x + z", data, time="time", start="start", strata="centre", ties=ties)


CONCAVE = {
    "pairs": lambda: _sets("exact", [(1, 1)] * 40),
    **{f"sets, {t}": lambda t=t: _sets(t) for t in ("exact", "efron", "breslow")},
    **{f"cox, {t}": lambda t=t: _cox(t) for t in ("exact", "efron", "breslow")},
    "logistic": studies.MODELS["logistic"],
    "set intercepts": studies.MODELS["set intercepts"],
}


def slopes(function, theta, step=1e-5):
    shifts = step * np.eye(len(theta))
    return np.array([(function(theta + h) - function(theta - h)) / (2 * step) for h in shifts])


@pytest.mark.parametrize("name", CONCAVE)
def test_information_and_penalty(name):
    likelihood = CONCAVE[name]()._problem.likelihood
    theta = likelihood.start + np.random.default_rng(1).normal(0, 0.5, len(likelihood.start))
    plain, penalised = likelihood.evaluate(theta), likelihood.penalised(theta)
    dense = -slopes(lambda t: likelihood.evaluate(t).gradient, theta)
    identity = np.eye(len(theta))
    assert_allclose([plain.information.dot(row) for row in identity], dense, atol=1e-7)
    assert_allclose([plain.information.solve(row) for row in dense], identity, atol=1e-7)
    root = plain.information.unwhiten(identity)
    assert_allclose(root @ dense @ root.T, identity, atol=1e-7)
    assert_allclose(plain.information.whiten_gradient(theta), root @ theta, atol=1e-10)
    assert_allclose(penalised.value - plain.value, np.linalg.slogdet(dense)[1] / 2, atol=1e-7)
    assert_allclose(
        penalised.gradient, slopes(lambda t: likelihood.penalised(t).value, theta), atol=1e-6
    )
