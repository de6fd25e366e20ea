"""Each takes a table and returns its estimates, and for a sampler their SDs and the least ESS."""

import tempfile
import time
from pathlib import Path

import numpy as np

import bayesepi as be
from bayesepi.threads import cores
from benchmarks.tables import terms


def _formula(data):
    return f"y ~ {' + '.join(terms(data))}"


def _posterior(model, names, method="nuts"):
    fit = model.fit(method, random_seed=1, fallback=False)
    draws, sizes = fit.draws[names], fit.summary()["ess"]
    return {
        "estimates": draws.mean(),
        "sd": draws.std(),
        "ess": sizes[fit.draws.columns].min(),
        "first_ess": sizes[names[0]],
    }


def conditional(data):
    return {"estimates": be.ConditionalLogit(_formula(data), data, strata="set").fit_mle().coef}


def conditional_model(data):
    prior = be.Prior("Normal", sigma=2)
    return be.ConditionalLogit(_formula(data), data, strata="set", priors=prior)


def conditional_nuts(data):
    return _posterior(conditional_model(data), terms(data))


def conditional_laplace(data):
    return _posterior(conditional_model(data), terms(data), "laplace")


def statsmodels(data):
    from statsmodels.discrete.conditional_models import ConditionalLogit

    return {
        "estimates": ConditionalLogit(data["y"], data[terms(data)], groups=data["set"]).fit().params
    }


def firth(data):
    return {"estimates": be.Logistic(_formula(data), data).fit_mle(firth=True).coef[1:]}


def firth_limits(data):
    limits = be.Logistic(_formula(data), data).fit_mle(firth=True).interval("profile")
    return {"estimates": limits[1:].to_numpy().ravel()}


def _firthmodels(data):
    from firthmodels import FirthLogisticRegression

    return FirthLogisticRegression().fit(data[terms(data)], data["y"])


def firthmodels(data):
    return {"estimates": _firthmodels(data).coef_}


def firthmodels_limits(data):
    return {"estimates": _firthmodels(data).conf_int(method="pl")[:-1].ravel()}


def cox(data):
    return {"estimates": be.Cox(_formula(data), data, time="time").fit_mle().coef}


def cox_laplace(data):
    return _posterior(be.Cox(_formula(data), data, time="time"), terms(data), "laplace")


def cox_nuts(data):
    return _posterior(be.Cox(_formula(data), data, time="time"), terms(data))


def cox_saved(data):
    """`save()` of the default fit, with all the analyses that it takes along."""
    fit = be.Cox(_formula(data), data, time="time").fit(random_seed=1)
    clocks = time.perf_counter(), time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.nc")
    return {"estimates": fit.mle.coef, "timed from": clocks}


def grouped_nuts(data):
    return _posterior(be.Logistic(f"{_formula(data)} + (1 | g)", data), terms(data))


def lifelines(data):
    from lifelines import CoxPHFitter

    return {"estimates": CoxPHFitter().fit(data, "time", "y").params_}


def pairwise(data):
    model = be.PairwiseCox("y ~ on_treatment", data, person="person", time="time", period="period")
    return {"estimates": model.fit_mle().coef}


def perr(data):
    model = be.PriorEventRateRatio(
        "y ~ treated", data, person="person", time="time", period="period"
    )
    return {"estimates": model.fit_mle().coef}


def joint_model(data):
    confounders, covariates = terms(data, "confounder"), terms(data, "duration")
    formulas = {"mu": " + ".join(["1", *covariates])}
    formula = f"case ~ {' + '.join(['1', *confounders])}"
    return be.LatentExposure(formula, data, days_since="days_since", formulas=formulas)


def joint(data):
    return _posterior(joint_model(data), ["exposure"])


def row_by_row(data, draws=1000):
    """The same model as a user would write it, sampled with PyMC's defaults."""
    import pymc as pm
    import pytensor.tensor as pt

    from bayesepi.inference.diagnostics.mixing import effective_size

    user, y = data["days_since"].notna().to_numpy(), data["case"].to_numpy()
    w, z = (
        data[terms(data, kind)].assign(one=1.0).to_numpy() for kind in ("confounder", "duration")
    )
    r, last = data["days_since"].to_numpy()[user] + 0.5, np.arange(z.shape[1]) == z.shape[1] - 1

    def cdf(x):
        return pt.erfc(-x / np.sqrt(2)) / 2

    def outcome(eta, rows):
        return pm.math.sigmoid((2 * y[rows] - 1) * eta)

    with pm.Model():
        beta, gamma = pm.Normal("exposure", 0, 2), pm.Normal("gamma", 0, 2, shape=w.shape[1])
        share = pm.math.sigmoid(pm.Normal("prevalent", 0, 2))
        mu = z[user] @ pm.Normal("mu", np.log(73) * last, 1 + 0.5 * last)
        sigma = pt.exp(pm.Normal("log_sigma", -0.5, 1))
        edge = (np.log(365) - mu) / sigma
        area = pt.exp(mu + sigma**2 / 2) * cdf(edge - sigma) + 365 * cdf(-edge)
        still, eta = cdf((mu - np.log(r)) / sigma), w[user] @ gamma
        exposed = still * (share / area + (1 - share) / 365) * outcome(eta + beta, user)
        pm.Potential(
            "users", pt.log(exposed + (1 - still) * (1 - share) / 365 * outcome(eta, user)).sum()
        )
        pm.Potential("others", pt.log(outcome(w[~user] @ gamma, ~user)).sum())
        posterior = pm.sample(
            draws,
            chains=4,
            cores=cores(),
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        ).posterior
    names = ("exposure", "gamma", "prevalent", "mu", "log_sigma")
    values = np.concatenate(
        [posterior[name].to_numpy().reshape(4, draws, -1) for name in names], axis=2
    )
    return {
        "estimates": [values[..., 0].mean()],
        "sd": [values[..., 0].std()],
        "ess": effective_size(values).min(),
        "first_ess": effective_size(values[..., :1])[0],
    }


def waiting_time(data):
    model = be.WaitingTime(
        data, date="date", person="person", start="2013-01-01", end="2013-12-31", reverse=True
    )
    return {"estimates": model.fit_mle().coef}


def pandas_pass(data):
    """The quickest plain way that we know: no sort, and no other column carried along."""
    inside = data[data["date"].between("2013-01-01", "2013-12-31")]
    return {"estimates": [len(inside.groupby("person")["date"].max())]}
