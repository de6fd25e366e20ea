"""Whole fits by kernels and batches: their draws, and when and where anything is compiled."""

import contextlib
import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesepi as be
from bayesepi import progress
from bayesepi.accelerate import batches, compiled
from bayesepi.designs.base import problem_of
from bayesepi.errors import quiet_dependencies
from bayesepi.inference.diagnostics import mixing, pareto
from bayesepi.inference.sampling import laplace, nutpie_sampler, nuts
from bayesepi.inference.sampling.density import log_densities, whitened_density
from bayesepi.likelihoods.base import Likelihood
from bayesepi.results.result import estimates_of
from bayesepi.threads import unshown
from benchmarks import tables

FORMULA = "y ~ " + " + ".join(f"x{k}" for k in range(10))
PRIORS = {
    "default": None,
    "flat": "flat",
    "normal": {"x1": be.Prior("Normal", mu=1, sigma=0.1), "x2": "flat"},
    "student": be.Prior("StudentT", nu=3),
}


def matched(sets=1000, **options):
    data = tables.sets(sets).eval("x1 = 2000 + 7 * x1")
    return be.ConditionalLogit(FORMULA, data, strata="set", **options)


def posterior_of(model):
    return problem_of(model).posterior(model._prior)


def in_new_process(code, folder=None, **environment):
    folder = folder or Path(be.__file__).parents[1]
    finished = subprocess.run(
        [sys.executable, "-B", "-c", f"import sys, bayesepi as be\n{code}"],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder)} | environment,
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


@pytest.mark.parametrize("name", [*PRIORS, "joint"])
def test_the_samplers_densities_are_the_posteriors(name):
    if name == "joint":
        data = tables.latent(20_000, confounders=1)
        model = be.LatentExposure("case ~ confounder_1", data, days_since="days_since")
    else:
        model = matched(priors=PRIORS[name])
    posterior = posterior_of(model)
    density, curvature = whitened_density(posterior), posterior.centre.evaluation.information
    assert nutpie_sampler.is_native(density) == (name != "student")
    whites = 3 * np.random.default_rng(0).normal(size=(5, posterior.size))
    points = posterior.centre.point + curvature.unwhiten(whites)
    batch = log_densities(posterior, points)(points, unshown)
    for white, point, batched in zip(whites, points, batch, strict=True):
        (value, gradient), here = density(white), posterior.evaluate(point)
        assert_allclose([value, batched], here.value, rtol=1e-11)
        assert_allclose(gradient, curvature.whiten_gradient(here.gradient), atol=1e-7)


@pytest.mark.parametrize(
    ("terms", "options", "native"),
    [
        ("(1 | g)", {}, True),
        ("(1 | g) + (1 | h) + (0 + x1 | h)", {}, True),
        ("(1 | g)", {"strata": "set"}, True),
        ("(1 | g)", {"time": "t"}, True),
        ("(1 | h) + (0 + x1 | g)", {"time": "t", "strata": "set"}, True),
        ("(1 | g)", {"priors": {"x0": be.Prior("Normal", mu=1, sigma=0.2), "x1": "flat"}}, True),
        ("(1 | g)", {"priors": {"sd(g)": be.Prior("HalfNormal", sigma=0.1)}}, True),
        ("(1 | g)", {"priors": {"sd(g)": be.Prior("Exponential", lam=1)}}, False),
        ("(1 | set)", {}, False),
    ],
)
def test_the_density_with_group_terms_is_the_posteriors(terms, options, native):
    rng = np.random.default_rng(0)
    data = tables.sets(260).assign(g=rng.integers(12, size=1300), h=rng.integers(5, size=1300))
    data["t"] = rng.integers(1, 40, 1300)
    design = be.ConditionalLogit if "strata" in options else be.Logistic
    design = be.Cox if "time" in options else design
    posterior = posterior_of(design(f"y ~ x0 + x1 + {terms}", data.eval("x1 = 3 * x1"), **options))
    density, curvature = whitened_density(posterior), posterior.centre.evaluation.information
    assert nutpie_sampler.is_native(density) == native
    for white in rng.normal(size=(6, posterior.size)) * np.geomspace(0.1, 4, 6)[:, None]:
        here = posterior.evaluate(posterior.centre.point + curvature.unwhiten(white))
        value, gradient = density(white)
        assert value == pytest.approx(here.value, rel=1e-10)
        assert_allclose(gradient, curvature.whiten_gradient(here.gradient), rtol=1e-7, atol=1e-7)


def test_what_the_quick_routes_do_not_know_of_is_left_to_numpy():
    posterior = posterior_of(matched())
    evaluate = posterior.objective
    posterior.objective = lambda theta: evaluate(1.1 * theta)
    points = posterior.centre.point + np.full((1, 10), 0.05)
    assert not nutpie_sampler.is_native(whitened_density(posterior))
    values = log_densities(posterior, points)(points, unshown)
    assert_allclose(values, posterior.evaluate(points[0]).value)


def test_every_quick_route_gives_the_same_posterior(monkeypatch):
    model = matched()
    fits = [model.fit(random_seed=1)]
    monkeypatch.setattr(batches, "_SMALL", 0)
    monkeypatch.setattr(laplace, "_LARGE", 0)
    fits.append(model.fit("laplace", random_seed=2))
    assert "resampled from 4,000" in estimates_of(fits[1]).sample.settings
    monkeypatch.setattr(Likelihood, "worth_compiling", False)
    plain = model.fit(random_seed=3).draws
    for fit in fits:
        error = np.sqrt(2 / fit.summary()["ess"].min())
        assert (np.abs(fit.draws.mean() - plain.mean()) < 4 * error * plain.std()).all()
        assert_allclose(fit.draws.std(), plain.std(), rtol=4 * error)


def test_the_pytensor_op_uses_the_kernel_and_can_be_sent_to_another_process():
    from bayesepi.inference.pymc.likelihood import LogLikelihood

    likelihood, theta = problem_of(matched()).likelihood, np.linspace(-1, 1, 10)
    op = LogLikelihood(likelihood)
    op.value_and_gradient(theta)
    for each in (op, cloudpickle.loads(cloudpickle.dumps(op))):
        assert_allclose(each.value_and_gradient(theta)[1], likelihood.evaluate(theta).gradient)
        assert isinstance(each._evaluate.__self__, compiled.CompiledLikelihood)


def test_laplace_and_maximum_likelihood_compile_nothing_and_load_no_arviz():
    code = f"""
from benchmarks import tables
be.ConditionalLogit("{FORMULA}", tables.sets(5000), strata="set").fit_mle(firth=True)
small = be.ConditionalLogit("y ~ x0 + x1", tables.sets(300), strata="set")
small.fit("laplace", random_seed=1).loo()
print([name for name in sys.modules if name.startswith(("arviz", "numba"))])
"""
    assert in_new_process(code).split() == ["[]"]


def test_without_the_folder_accelerate_the_results_are_the_same(tmp_path):
    for package in (be, sys.modules["benchmarks"]):
        source = Path(package.__file__).parent
        shutil.copytree(source, tmp_path / source.name, ignore=lambda *_: ["accelerate"])
    code = f"""
from benchmarks import tables
sets = be.ConditionalLogit("{FORMULA}", tables.sets(900), strata="set")
joint = be.LatentExposure("case ~ 1", tables.latent(20_000, confounders=1), days_since="days_since")
for fit in (sets.fit("laplace", 250, random_seed=1), joint.fit("laplace", 250, random_seed=1)):
    print(*fit.draws.mean(), fit.loo().elpd)
"""
    with contextlib.redirect_stdout(io.StringIO()) as usual:
        exec(code, {"be": be})
    without = in_new_process(code, tmp_path)
    assert_allclose(*(np.array(out.split(), float) for out in (without, usual.getvalue())))


def test_a_kernel_that_cannot_be_compiled_leaves_the_work_to_numpy(monkeypatch):
    monkeypatch.setitem(sys.modules, "bayesepi.accelerate.kernels.density", None)
    assert not nutpie_sampler.is_native(whitened_density(posterior_of(matched())))


def test_the_installed_nutpie_takes_our_c_functions():
    assert nutpie_sampler._native(whitened_density(posterior_of(matched())), 10) is not None


@pytest.mark.parametrize("changed", ["_TESTED_VERSIONS", "_from_raw"])
def test_another_nutpie_gives_the_same_draws_more_slowly(monkeypatch, changed):
    usual = matched().fit(draws=500, random_seed=1)
    monkeypatch.setattr(nutpie_sampler, changed, ())
    assert matched().fit(draws=500, random_seed=1).draws.equals(usual.draws)


def test_without_nutpie_pymc_samples(monkeypatch):
    monkeypatch.setattr(nutpie_sampler, "is_usable", lambda: False)
    fit = be.ConditionalLogit("y ~ x0", tables.sets(50), strata="set").fit(chains=1, random_seed=1)
    assert "pm.sample" in estimates_of(fit).sample.settings


KERNEL = """
import numpy as np
from bayesepi.accelerate.kernels import density, native
kernel, out = native.compiled(density._record, density._RECORD), np.zeros(1)
import ctypes
given, plan = np.array([7.0]), native.Plan(np.zeros(1, np.int64))
call = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 3, *[ctypes.c_void_p] * 3)(kernel.address)
call(1, 1, given.ctypes.data, out.ctypes.data, plan.address)
print(kernel.cache_hits, out[0])
"""


def test_a_damaged_cache_is_compiled_again(tmp_path):
    def run():
        return in_new_process(KERNEL, NUMBA_CACHE_DIR=str(tmp_path)).split()

    assert run() == ["0", "7.0"]
    (archive,) = tmp_path.rglob("*.zip")
    content = bytearray(archive.read_bytes())
    code = content.index(b"ELF" if b"ELF" in content else b".nbc") + 40
    content[code : code + 400] = bytes(range(200)) * 2
    archive.write_bytes(content)
    assert [run(), run()] == [["0", "7.0"], ["1", "7.0"]]


@pytest.mark.parametrize("fault", ["unwritable", "full"])
def test_a_cache_that_cannot_be_written_is_harmless(tmp_path, fault):
    pytest.importorskip("resource")
    (tmp_path / "file").touch()
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    folder = tmp_path / "file" if fault == "unwritable" else tmp_path
    printed = in_new_process(limit * (fault == "full") + KERNEL, NUMBA_CACHE_DIR=str(folder))
    assert printed.split() == ["0", "7.0"]
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["file"]


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_on_any_cores_and_with_any_cache(tmp_path):
    for package in (be, sys.modules["benchmarks"]):
        source = Path(package.__file__).parent
        shutil.copytree(source, tmp_path / source.name, ignore=lambda *_: ["__pycache__"])
    # A file where each folder would be stops even an administrator from writing there.
    blocked = tmp_path / "bayesepi/accelerate/kernels/__pycache__"
    blocked.touch()
    code = f"""
import hashlib
from benchmarks import tables
sets = be.ConditionalLogit("{FORMULA}", tables.sets(12_000), strata="set")
cox = be.Cox("{FORMULA}", tables.cohort(30_000), time="time")
fits = [sets.fit(draws=500, random_seed=1), *(m.fit("laplace", random_seed=1) for m in (sets, cox))]
print([(fit.method, hashlib.sha256(fit.draws.to_numpy().tobytes()).hexdigest()) for fit in fits])
"""

    def run(home, threads):
        names = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), threads)
        return in_new_process(code, tmp_path, HOME=str(home), XDG_CACHE_HOME=str(home), **names)

    nowhere, cold = run(blocked, "1"), run(tmp_path / "home", "2")
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "home").rglob("*.zip")}
    assert nowhere == cold == run(tmp_path / "home", "3")
    assert len(kept) == 4
    assert kept == {path: path.stat().st_mtime_ns for path in (tmp_path / "home").rglob("*.zip")}


@pytest.fixture(scope="module")
def arviz():
    with quiet_dependencies():
        from arviz_stats.base import array_stats
    return array_stats


@pytest.mark.parametrize("length", [4, 7, 10, 101, 1000])
def test_r_hat_and_the_effective_size_are_arvizs(arviz, length):
    draws = np.random.default_rng(length).normal(size=(4, length, 6))
    for step in range(1, length):
        draws[:, step] += np.array([0, 0.5, 0.99, -0.7, 0, 0]) * draws[:, step - 1]
    draws[..., 4], draws[0, :, 5] = draws[..., 4].round(), draws[0, :, 5] + 3
    axes = {"chain_axis": 0, "draw_axis": 1}
    bulk = arviz.ess(draws, method="bulk", **axes)
    tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95), **axes)
    assert_allclose(mixing.effective_size(draws), np.minimum(bulk, tail))
    assert_allclose(mixing.r_hat(draws), arviz.rhat(draws, method="rank", **axes))


@pytest.mark.parametrize("count", [30, 200, 4000])
def test_smoothed_weights_are_arvizs(arviz, count):
    normal = np.random.default_rng(count).normal(size=count)
    rows = np.array([0.1 * normal, normal, normal**2, -(normal**2), 5 * normal])
    for row, weights, k in zip(rows, *pareto.smooth_rows(rows), strict=True):
        expected, expected_k = arviz.psislw(-row, r_eff=1.0)
        assert k == pytest.approx(expected_k, abs=1e-4)
        assert_allclose(weights, np.exp(expected), rtol=1e-4)


@pytest.mark.parametrize(
    ("seconds", "show", "said"), [(20, None, 1), (20, True, 1), (20, False, 0), (0.2, None, 0)]
)
def test_work_that_will_take_minutes_says_so_once(monkeypatch, capsys, seconds, show, said):
    monkeypatch.setattr(progress, "monotonic", iter(seconds * np.arange(100)).__next__)
    with progress.progress_bar("Sampling", 100, show, "Try this.") as update:
        for done in range(1, 60):
            update(done)
    told = capsys.readouterr().err
    assert told.count("Sampling will take about 33 minutes more. Try this.") == said


@pytest.mark.parametrize(
    ("seconds", "within", "shown"), [(1, False, True), (0.01, False, False), (1, True, False)]
)
def test_a_wait_shows_its_progress_after_two_seconds(monkeypatch, capsys, seconds, within, shown):
    monkeypatch.setattr(progress, "monotonic", iter(seconds * np.arange(100)).__next__)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress.progress_bar("Outer", 1, within):
        assert progress.each_shown("Profiling", abs, range(20)) == list(range(20))
    assert ("Profiling" in capsys.readouterr().err) == shown


@pytest.mark.parametrize("large", [True, False])
def test_a_slow_nuts_fit_of_a_large_study_names_the_laplace_method(large, monkeypatch, capsys):
    def slowly(density, size, show, **settings):
        show(1)
        return sample(density, size, unshown, **settings)

    sample = nutpie_sampler.sample
    monkeypatch.setattr(nutpie_sampler, "sample", slowly)
    monkeypatch.setattr(progress, "monotonic", iter([0, 60]).__next__)
    monkeypatch.setattr(nuts, "WORK_FOR_THREADS", 0 if large else np.inf)
    matched().fit(random_seed=1)
    assert ('method="laplace"' in capsys.readouterr().err) == large
