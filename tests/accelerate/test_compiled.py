"""Every kernel and batch against NumPy's likelihood, on random data and at extreme predictors."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from bayesepi.accelerate import batches, compiled
from bayesepi.accelerate.kernels import functions, native
from bayesepi.accelerate.kernels.lanes import LANES, load, store
from bayesepi.accelerate.set_batches import Choices, SetValues, single_precision_error
from bayesepi.designs.durations.likelihood import Window
from bayesepi.designs.latent_exposure.likelihood import (
    LatentExposureLikelihood,
    MatchedLatentExposureLikelihood,
)
from bayesepi.inference import evaluation
from bayesepi.likelihoods.cox import cox_likelihood
from bayesepi.likelihoods.derived import AdjustedLikelihood
from bayesepi.likelihoods.logistic import LogisticLikelihood
from bayesepi.likelihoods.predictor import Groups, LinearPredictor
from bayesepi.likelihoods.risk_sets import RiskSets
from bayesepi.likelihoods.sets import SetLikelihood
from bayesepi.threads import unshown

SEEDS = st.integers(0, 2**31)
SIZES = st.sampled_from([0.1, 1.0, 5.0, 50.0, 2000.0])
often = settings(max_examples=40, deadline=None, derandomize=True)


def predictor(rng, rows, intercept=False):
    """Indicators, whole numbers and continuous terms in any mix, with or without an offset."""
    kinds = [
        lambda: 1.0 * (rng.random(rows) < 0.3),
        lambda: 1.0 * rng.integers(-3, 4, rows),
        lambda: rng.normal(size=rows),
    ]
    x = [kinds[kind]() for kind in rng.integers(3, size=rng.integers(1, 6))]
    offset = rng.normal(size=rows) if rng.random() < 0.5 else None
    return LinearPredictor(np.array([np.ones(rows)] * intercept + x), offset)


def sets(rng, count=60, most_cases=1):
    """Of mixed sizes. Some have one control and many cases, and some have no case."""
    number = np.repeat(np.arange(count), rng.integers(1, 8, count))
    place = np.arange(len(number)) - np.searchsorted(number, number)
    y = (place < rng.integers(0, most_cases + 1, count)[number]) ^ (number % 7 == 0)
    return SetLikelihood(predictor(rng, len(y)), y, number)


def logistic(rng):
    counts = 1.0 * rng.integers(0, 9, 150) if rng.random() < 0.5 else None
    return LogisticLikelihood(predictor(rng, 150, True), rng.random(150) < 0.3, counts)


def adjusted(rng):
    inner = sets(rng)
    plain = inner.at_start.information
    return AdjustedLikelihood(inner, rng.normal(size=inner.terms), plain, np.eye(inner.terms))


def waits(rng, distribution):
    user = rng.random(150) < rng.choice([0.4, 0.95])
    times = rng.integers(0, 365, user.sum()) * 1.0
    designs = [predictor(rng, user.sum(), True).x[: rng.integers(1, 4)] for _ in range(3)]
    return Window(365.0, distribution, truncate=bool(rng.integers(2))), user, times, designs


def joint(rng, distribution="lognormal"):
    window, *users = waits(rng, distribution)
    y = rng.random(150) < 0.3
    return LatentExposureLikelihood(window, predictor(rng, 150, True), y, *users)


def matched_joint(rng, cases=1):
    """Of mixed sizes. Some sets have no case, some no control, and the model may have no term."""
    window, *users = waits(rng, "lognormal")
    number = np.unique(np.sort(rng.integers(45, size=150)), return_inverse=True)[1]
    y = (np.arange(150) - np.searchsorted(number, number) < cases) & (number % 9 > 0)
    x = predictor(rng, 150)
    x = x if rng.random() < 0.8 else LinearPredictor(x.x[:0], x.offset)
    return MatchedLatentExposureLikelihood(window, x, y, *users, number)


def cox(rng, ties=None, flags=0):
    rows = 200
    stop = 1.0 + rng.integers(0, rng.choice([2, 20, 10**6]), rows)
    start = np.floor(stop * rng.random(rows)) if rng.random() < 0.5 else None
    strata = np.arange(rows) % rng.choice([3, 70]) if rng.random() < 0.5 else None
    counts = 1.0 * rng.integers(1, 4, rows) if rng.random() < 0.3 and not ties else None
    weights = rng.uniform(0.5, 3, rows) if rng.random() < 0.3 and not ties else None
    risk = RiskSets(stop, rng.random(rows) < 0.5, start, strata)
    ties = ties or rng.choice(["efron", "breslow"])
    plain = predictor(rng, rows)
    marks = rng.random((flags, rows)) < rng.random((flags, 1))
    marks = (marks - rng.random((flags, 1))) * rng.uniform(-0.4, 0.4, (flags, 1))
    x = LinearPredictor(rng.permutation(np.vstack([plain.x, marks])), plain.offset)
    return cox_likelihood(x, risk, ties, counts, weights)


def wide_cox(rng):
    return cox(rng, flags=rng.choice([5, 8, 31, 32, 33, 70]))


def exact_cox(rng):
    return cox(rng, "exact")


def many_cases(rng):
    return sets(rng, most_cases=3)


def _elementary(given, found, plan):
    x = load(given, 0)
    store(found, 0, functions.exp(x))
    store(found, 1, functions.log(x))
    store(found, 2, functions.mills_ratio(x))
    return 0.0


def test_the_elementary_functions_are_right_to_the_last_bits():
    kernel = native.numba.cfunc(native.KERNEL)(_elementary)
    x = np.concatenate([np.linspace(-699, 699, 797), np.geomspace(1e-299, 1e299, 800)])
    x = np.concatenate([x, np.linspace(0.01, 9, 800), [-np.inf, np.inf, np.nan]])
    found = np.empty((len(x) // LANES, 3, LANES))
    for group, out in zip(x.reshape(-1, LANES), found, strict=True):
        native.run(kernel, group, out, native.Plan(0))
    exp, log, mills = found.swapaxes(0, 1).reshape(3, -1)
    finite = np.isfinite(x)
    with np.errstate(all="ignore"):
        assert_allclose(exp, np.exp(x), rtol=1e-15)
        assert_allclose(log, np.where(finite & (x > 0), np.log(x), np.nan), rtol=1e-15)
    expected = np.sqrt(np.pi / 2) * special.erfcx(np.abs(x) / np.sqrt(2))
    assert_allclose(mills[finite], expected[finite], rtol=2e-14)


@pytest.mark.parametrize("make", [sets, logistic, adjusted, joint, matched_joint, cox, wide_cox])
@often
@given(seed=SEEDS, size=SIZES)
def test_a_kernel_gives_numpys_value_and_gradient(make, seed, size):
    rng = np.random.default_rng(seed)
    likelihood = make(rng)
    kernel = compiled.compiled_likelihood(likelihood, always=True)
    theta = likelihood.start + size * rng.normal(size=likelihood.terms)
    ours, reference = kernel.evaluate(theta), likelihood.evaluate(theta)
    if reference.finite:
        assert ours.value == pytest.approx(reference.value, rel=1e-10)
        scale = 1 + np.abs(reference.gradient).max()
        assert_allclose(ours.gradient, reference.gradient, atol=1e-9 * scale)


@pytest.mark.parametrize("make", [sets, logistic, joint, matched_joint, cox, wide_cox])
def test_a_kernel_asks_numpy_only_at_extremes(make, monkeypatch):
    likelihood, asked = make(np.random.default_rng(3)), []
    kernel, evaluate = compiled.compiled_likelihood(likelihood, always=True), likelihood.evaluate
    monkeypatch.setattr(likelihood, "evaluate", lambda x: asked.append(x) or evaluate(x))
    kernel.evaluate(likelihood.start + 1)
    assert not asked
    kernel.evaluate(likelihood.start + 1000)
    assert len(asked) == 1


def test_a_model_without_a_kernel_is_left_to_numpy():
    rng = np.random.default_rng(0)
    groups = Groups(rng.integers(3, size=(1, 50)), np.ones((1, 50)), 3)
    x = LinearPredictor(rng.normal(size=(2, 50)), groups=groups)
    grouped = LogisticLikelihood(x, rng.random(50) < 0.5)
    for likelihood in (grouped, many_cases(rng), joint(rng, "weibull"), matched_joint(rng, 2)):
        assert compiled.compiled_likelihood(likelihood, always=True) is None
    assert compiled.compiled_likelihood(sets(rng)) is None


def test_a_kernel_that_disagrees_with_numpy_is_not_used(monkeypatch):
    likelihood = logistic(np.random.default_rng(0))
    evaluate = likelihood.evaluate
    monkeypatch.setattr(likelihood, "evaluate", lambda theta: evaluate(1.001 * theta))
    assert compiled.compiled_likelihood(likelihood, always=True) is None


@pytest.mark.parametrize(
    "make", [sets, many_cases, logistic, adjusted, joint, matched_joint, cox, exact_cox]
)
@settings(often, max_examples=12)
@given(seed=SEEDS, size=SIZES, large=st.booleans())
def test_a_batch_gives_numpys_values(make, seed, size, large):
    rng = np.random.default_rng(seed)
    likelihood = make(rng)
    thetas = likelihood.start + size * rng.normal(size=(rng.integers(1, 20), likelihood.terms))
    with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
        patch.setattr(batches, "_SMALL", 0 if large else np.inf)
        values = evaluation.value_function(likelihood, thetas)(thetas, unshown)
        expected = [likelihood.evaluate(theta).value for theta in thetas]
        pointwise = np.transpose([likelihood.pointwise(theta) for theta in thetas])
    assert_allclose(values, expected, rtol=1e-9, atol=batches.MOST_ERROR * large)
    assert_allclose(evaluation.pointwise_function(likelihood)(thetas), pointwise, 1e-9, 1e-11)


@pytest.mark.parametrize("make", [cox, wide_cox])
@often
@given(seed=SEEDS, size=SIZES)
def test_the_cox_kernel_is_exact_or_says_that_it_is_not(make, seed, size):
    rng = np.random.default_rng(seed)
    likelihood = make(rng)
    thetas = size * rng.normal(size=(20, likelihood.terms))
    values = compiled.compiled_cox(likelihood.block)(thetas)
    sure = np.isfinite(values)
    assert size > 0.1 or sure.all()
    assert_allclose(values[sure], [likelihood.evaluate(x).value for x in thetas[sure]], rtol=1e-9)


@pytest.mark.parametrize("make", [sets, logistic, lambda rng: sets(rng, 20_000)])
@settings(often, max_examples=10)
@given(seed=SEEDS, size=st.sampled_from([0.01, 0.5, 3.0]))
def test_single_precision_keeps_within_its_bound(make, seed, size):
    rng = np.random.default_rng(seed)
    likelihood = make(rng)
    blocks = Choices.all_of(likelihood)
    # Around the maximum, where draws are made. Far from it, the rounding of theta itself counts.
    step = likelihood.at_start.information.solve(likelihood.at_start.gradient)
    thetas = step + size * likelihood.at_start.information.unwhiten(rng.normal(size=(9, len(step))))
    single, double = (SetValues(blocks, kind)(thetas) for kind in (np.float32, np.float64))
    assert (np.abs(single - double) < single_precision_error(blocks, thetas)).all()


def test_single_precision_gives_way_where_its_error_would_matter():
    rng = np.random.default_rng(0)
    x, y, thetas = rng.normal(size=(2, 500)), rng.random(500) < 0.5, rng.normal(size=(50, 2)) / 9

    def error(likelihood, thetas):
        values = batches.set_values(Choices.all_of(likelihood), thetas)(thetas)
        return np.abs(values / [likelihood.evaluate(theta).value for theta in thetas] - 1).max()

    assert 1e-10 < error(LogisticLikelihood(x, y), thetas) < 1e-6
    assert error(LogisticLikelihood(x, y, np.full(500, 1e5)), thetas) < 1e-13
    # Nearly equal columns, whose huge coefficients cancel.
    twins = LogisticLikelihood(np.array([x[0], x[0] + 1e-5 * x[1]]), y)
    assert error(twins, thetas + np.array([1e5, -1e5])) < 1e-10


@pytest.mark.parametrize(("spread", "is_exact"), [(0.003, False), (0.3, True)])
def test_log_determinants_come_from_a_plane_only_where_it_fits(monkeypatch, spread, is_exact):
    rng = np.random.default_rng(1)
    likelihood = sets(rng)
    draws = 0.5 + spread * rng.normal(size=(400, likelihood.terms))
    expected = [likelihood.evaluate(theta).information.log_determinant() for theta in draws]
    monkeypatch.setattr(evaluation, "WORK_FOR_THREADS", 0)
    error = np.abs(evaluation.log_determinants(likelihood, draws) - expected).max()
    assert error < 2 * batches.MOST_ERROR
    assert (error == 0) == is_exact
