"""One simulated study, to which any features can be added, and its fit by a naive second method."""

import copy
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import minimize
from scipy.special import expit

import bayesepi as be
from bayesepi.core.features import Feature as F
from bayesepi.inference.diagnostics.checks import FAILED, Check
from bayesepi.inference.extension import Extension
from bayesepi.results.result import estimates_of

CUT, END = 0.4, 1.5
FAILURE = "A planted check failed."
OF_THE_FIT = {F.FIRTH, F.MODE_ONLY, F.EXTENSION, F.OWN_MODEL, F.IMPUTED, F.FAILED_CHECK}
_OF_ANY_FORMULA = {F.INTERACTIONS, F.CURVES, F.GROUP_TERMS, F.OFFSET}
_WEIGHTING = {F.COUNTS, F.WEIGHTS, F.CLUSTERS}
SPLIT = {F.SPLIT_ROWS, F.UNNAMED_PEOPLE, F.RECURRENT_EVENTS, F.CHANGING_STRATA}
_STRATA = {F.STRATA: "centre", F.SMALL_STRATA: "family", F.CHANGING_STRATA: "ward"}
_STRATA |= {F.EXPOSURE_STRATA: "v", F.SET_INTERCEPTS: "centre"}
#: The features that each design can be given here.
FEATURES = {
    "cox": OF_THE_FIT
    | _OF_ANY_FORMULA
    | _WEIGHTING
    | SPLIT
    | {F.DELAYED_ENTRY, F.TIME_EFFECTS, F.COMPETING, *_STRATA} - {F.SET_INTERCEPTS},
    "logistic": OF_THE_FIT | _OF_ANY_FORMULA | _WEIGHTING | {F.SET_INTERCEPTS},
    "series": OF_THE_FIT | _OF_ANY_FORMULA | {F.OVERDISPERSION},
}
#: Each of these pairs contradicts itself, or is refused when the model is made or fitted.
IMPOSSIBLE = [
    *({F.UNNAMED_PEOPLE, other} for other in SPLIT - {F.UNNAMED_PEOPLE}),
    *({F.COUNTS, other} for other in SPLIT - {F.UNNAMED_PEOPLE}),
    *({F.FIRTH, other} for other in (F.MODE_ONLY, F.EXTENSION, F.OWN_MODEL)),
    *({F.IMPUTED, other} for other in (F.MODE_ONLY, F.EXTENSION, F.OWN_MODEL)),
    *({F.MODE_ONLY, other} for other in (F.EXTENSION, F.OWN_MODEL)),
    {F.EXTENSION, F.OWN_MODEL},
]
REFUSED_AT_ONCE = [
    *({one, other} for one in (F.FIRTH, F.GROUP_TERMS) for other in (F.WEIGHTS, F.CLUSTERS)),
    *({F.GROUP_TERMS, other} for other in (F.OVERDISPERSION, F.SMALL_STRATA)),
    *({F.SET_INTERCEPTS, other} for other in (F.WEIGHTS, F.CLUSTERS, F.GROUP_TERMS)),
    {F.FIRTH, F.GROUP_TERMS},
]


def people(size=200):
    rng = np.random.default_rng(0)
    z = rng.normal(size=size)
    x, v = 1 * (rng.random(size) < expit(0.5 * z)), 1 * (rng.random(size) < 0.5)
    rate = np.exp(x + 0.3 * v + 0.4 * z - 1)
    time = rng.exponential(1 / rate)
    columns = {"x": x, "v": v, "z": z, "time": np.minimum(time, END), "event": 1 * (time < END)}
    columns |= {"episodes": rng.poisson(2 * rate), "o": rng.normal(0, 0.2, size)}
    columns |= {"w": rng.uniform(0.5, 2, size), "n": rng.integers(1, 3, size)}
    columns |= {"entry": rng.random(size) * np.minimum(time, 0.3) * (rng.random(size) < 0.5)}
    order = np.arange(size)
    return pd.DataFrame(columns).assign(id=order, centre=order % 2, family=order // 5)


def split(data):
    early = data[data.start < CUT]
    ends = {name: early[name] * (early.time <= CUT) for name in ("event", "died")}
    early = early.assign(time=early.time.clip(upper=CUT), **ends)
    return pd.concat([early.assign(late=0), data[data.time > CUT].assign(start=CUT, late=1)])


@dataclass
class Study:
    design: str
    features: frozenset
    #: For an imputed copy, which one it is.
    copy_number: int = 0
    options: dict = field(init=False)

    def __post_init__(self):
        has, data, self.options = self.features.__contains__, people(), {}
        if self.copy_number:
            noise = np.random.default_rng(self.copy_number).normal(0, 0.7, len(data))
            data["z"] += noise * (data.id % 3 == 0)
        data = data.assign(start=data.entry * has(F.DELAYED_ENTRY), late=0)
        if has(F.GROUP_TERMS):
            # Groups that are copies of each other have an SD of 0, and so the fit without them.
            copies = (data.assign(site=k, id=data.id + 1000 * k) for k in range(3))
            data = pd.concat(copies).assign(family=lambda d: d.family + 100 * d.site)
        # Some who had the event had a competing one instead.
        data["died"] = data.event * (data.id % 1000 % 3 == 0) * has(F.COMPETING)
        data["event"] -= data.died
        if self.features & SPLIT:
            data = split(data)
            self.options |= {} if has(F.UNNAMED_PEOPLE) else {"person": "id"}
        if has(F.RECURRENT_EVENTS):
            data["event"] |= (data.late == 0) & (data.id % 1000 % 9 == 1)
        self.data = data.assign(ward=data.late * (data.id % 1000 % 4 < 2)).reset_index(drop=True)
        named = {F.OFFSET: ("offset", "o"), F.COUNTS: ("counts", "n"), F.WEIGHTS: ("weights", "w")}
        named |= {F.CLUSTERS: ("cluster", "family"), F.OVERDISPERSION: ("overdispersion", True)}
        named |= {F.COMPETING: ("competing", "died")}
        self.options |= dict(named[feature] for feature in self.features & named.keys())
        self.strata = sorted({_STRATA[feature] for feature in self.features & _STRATA.keys()})
        self.strata += ["centre"] * (self.design == "series")
        self.options |= {"strata": self.strata} if self.strata else {}
        if self.design == "cox":
            self.options |= {"time": "time", "ties": "breslow"}
            self.options |= {"start": "start"} if self.data.start.any() else {}
        self.outcome = "episodes" if self.design == "series" else "event"
        self.terms = ["x", *["v"] * ("v" not in self.strata)]
        self.terms += ["x:v"] * (has(F.INTERACTIONS) or has(F.EXPOSURE_STRATA))
        self.terms += ["x:late"] * (has(F.SPLIT_ROWS) or has(F.TIME_EFFECTS))
        #: The same terms as the model names them.
        self.names = self.terms
        if has(F.TIME_EFFECTS):
            self.names = [*self.terms[:-1], f"x:time[after {CUT}]"]

    @cached_property
    def model(self):
        terms = [*self.terms, "rcs(z, knots=[-1, 0, 1])" if F.CURVES in self.features else "z"]
        if F.TIME_EFFECTS in self.features:
            terms[terms.index("x:late")] = f"tv(x, cuts=[{CUT}])"
        terms += ["(1 | site)"] * (F.GROUP_TERMS in self.features)
        design = {"cox": be.Cox, "logistic": be.Logistic, "series": be.CaseSeries}[self.design]
        return design(f"{self.outcome} ~ {' + '.join(terms)}", self.data, **self.options)

    def result(self, posterior):
        if F.IMPUTED in self.features:
            return be.pool([each.result(posterior) for each in self.copies()])
        if posterior:
            # The SD of three groups has too long a tail for draws around the mode.
            method = "nuts" if F.GROUP_TERMS in self.features else "laplace"
            method = "map" if F.MODE_ONLY in self.features else method
            result = self.model.fit(method, random_seed=1)
        else:
            result = self.model.fit_mle(F.FIRTH in self.features)
        return with_features_of_the_fit(result, self.features, self.model)

    def copies(self):
        return [Study(self.design, self.features - {F.IMPUTED}, k) for k in (1, 2, 3)]

    def columns(self, rows):
        """The exposure's terms as the model names them, and then any basis of `z`."""
        found = [rows[term.split(":")].prod(axis=1) for term in self.terms] + [rows.z]
        if F.CURVES in self.features:
            cubes = np.maximum(rows.z.to_numpy()[:, None] - [-1, 0, 1], 0) ** 3
            found.append(cubes @ [1, -2, 1])
        return np.column_stack(found).astype(float)

    @cached_property
    def rows(self):
        """One for each person counted, with plain columns for whatever the model was given."""
        rows, given = self.data, self.options.__contains__
        rows = rows.loc[rows.index.repeat(rows.n if given("counts") else 1)].reset_index(drop=True)
        rows = rows.assign(row=rows.index)
        if F.TIME_EFFECTS in self.features and not self.features & SPLIT:
            rows = split(rows).reset_index(drop=True)
        unit = "id" if given("person") and given("weights") else None
        unit = self.options.get("cluster", unit) or "row"
        return rows.assign(
            w=rows.w if given("weights") else 1.0,
            o=rows.o * given("offset"),
            unit=rows[unit],
            stratum=rows.groupby(self.strata).ngroup() if self.strata else 0,
        )

    @property
    def is_robust(self):
        return bool(self.features & {F.WEIGHTS, F.CLUSTERS})

    @cached_property
    def truth(self):
        """The coefficients of `columns`, and their covariance."""
        if F.IMPUTED not in self.features:
            return self.naive_fit(self.columns(self.rows), self.rows)
        coefs, covariances = zip(*(each.truth for each in self.copies()), strict=True)
        return np.mean(coefs, axis=0), np.mean(covariances, axis=0) + np.cov(
            coefs, rowvar=0
        ) * 4 / 3

    def naive_fit(self, x, rows, robust=None):
        size = x.shape[1]
        if self.design != "cox":
            x = np.column_stack([x, pd.get_dummies(rows.stratum)])
        coef = np.zeros(x.shape[1])
        for _ in range(8):
            _, scores, information = self.derivatives(coef, x, rows)
            coef = coef + np.linalg.solve(information, scores.sum(axis=0))
        dispersion = 1.0
        if F.OVERDISPERSION in self.features:
            mean = np.exp(x @ coef + rows.o)
            dispersion = ((rows.episodes - mean) ** 2 / mean).sum() / (len(rows) - len(coef))
        if F.FIRTH in self.features:
            # A case series' intercepts are conditioned away, and so take no part in the penalty.
            free = size if self.design == "series" else len(coef)
            coef = self._penalised(coef, x, rows, free, dispersion)
        _, scores, information = self.derivatives(coef, x, rows)
        covariance = np.linalg.inv(information) * dispersion
        if self.is_robust if robust is None else robust:
            totals = pd.DataFrame(scores).groupby(rows.unit).sum().to_numpy()
            covariance = covariance @ totals.T @ totals @ covariance
        return coef[:size], covariance[:size, :size]

    def _penalised(self, start, x, rows, free, dispersion):
        def whole(coef):
            if free == len(start):
                return coef
            rest = x[:, free:]
            expected = rest.T @ np.exp(x[:, :free] @ coef + rows.o)
            return np.append(coef, np.log(rest.T @ rows.episodes / expected))

        def loss(coef):
            value, _, information = self.derivatives(whole(coef), x, rows)
            penalty = np.linalg.slogdet(np.linalg.inv(information)[:free, :free])[1] / 2
            return penalty - value / dispersion

        return whole(minimize(loss, start[:free], method="BFGS", tol=1e-5).x)

    def derivatives(self, coef, x, rows, of_time=None):
        """The log-likelihood, each row's score and the information.

        For Cox regression `of_time` has a factor for each event and column of `x`.
        """
        eta, w, y = x @ coef + rows.o.to_numpy(), rows.w.to_numpy(), rows[self.outcome].to_numpy()
        if self.design != "cox":
            poisson = self.design == "series"
            mean = np.exp(eta) if poisson else expit(eta)
            value = w @ (y * eta - (mean if poisson else np.logaddexp(0, eta)))
            curvature = w * mean * (1 if poisson else 1 - mean)
            return value, x * (w * (y - mean))[:, None], x.T * curvature @ x
        cases = np.flatnonzero(y)
        hazards = at_risk(rows) * (w * np.exp(eta))
        shares = hazards / hazards.sum(axis=1, keepdims=True)
        away = (x - (shares @ x)[:, None]) * (1 if of_time is None else of_time[:, None])
        expected = (w[cases, None] * shares)[..., None] * away
        scores = -expected.sum(axis=0)
        scores[cases] += w[cases, None] * away[np.arange(len(cases)), cases]
        value = w[cases] @ (eta[cases] - np.log(hazards.sum(axis=1)))
        return value, scores, expected.reshape(-1, x.shape[1]).T @ away.reshape(-1, x.shape[1])


def at_risk(rows):
    """Events by rows."""
    start, time, stratum = rows[["start", "time", "stratum"]].to_numpy().T
    when, where = time[rows.event == 1, None], stratum[rows.event == 1, None]
    return (start < when) & (when <= time) & (stratum == where)


def with_features_of_the_fit(result, features, model=None):
    """The extension moves the exposure's draws by 0.2. With the `model`, it does so in PyMC too."""
    estimates = estimates_of(result)
    if F.FAILED_CHECK in features:
        estimates.mle.maximum.checks = [Check("planted", FAILED, np.nan, FAILURE)]
    if features & {F.EXTENSION, F.OWN_MODEL}:
        estimates.sample = sample = copy.deepcopy(estimates.sample)
        sample.extension = Extension(
            ["bias"], own_model=F.OWN_MODEL in features, keeps_design=F.EXTENSION in features
        )
        sample.theta[..., estimates.description.place(estimates.description.focus[0])] += 0.2
        if model is not None:
            sample.graph = tilted(model, estimates)
        vars(estimates).pop("log_prior", None)
    return result


def tilted(model, estimates):
    """A potential under which a normal posterior has the moved draws. It saves sampling again."""
    from bayesepi.inference.pymc.graph import Graph
    from bayesepi.inference.pymc.model import variable_values
    from bayesepi.pymc_compat import pm

    coef, sample, graph = estimates.draws, estimates.sample, model.pymc_model.copy()
    move = 0.2 * estimates.description.to_coef[:, model.terms.index("x")]
    pm.Potential("bias", (np.linalg.solve(coef.cov(), move) * graph["coef"]).sum(), model=graph)
    values = variable_values(estimates.problem.posterior(estimates.prior), sample.flat)
    draws = {
        name: (["chain", "draw", f"{name}_"][: x.ndim + 1], x[None]) for name, x in values.items()
    }
    return Graph([graph], model._pymc.owner, xr.Dataset(draws), None)
