"""Writing docs/validation.md from the results and its template."""

import json

import jinja2
import pandas as pd

from validation import agreement, figures
from validation.places import DOCS, PUBLISHED, RESULTS, ROOT

_Z = 1.959964


def write_page() -> None:
    latent, incidence, perr = agreement.latent(), agreement.incidence(), agreement.ours("perr")
    figures.latent(latent)
    figures.incidence(incidence)
    figures.prior_event_rate(perr)
    template = jinja2.Template(
        (ROOT / "validation" / "page.md.jinja").read_text(encoding="utf-8"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    page = template.render(
        minutes={path.stem: _minutes(path.read_text()) for path in RESULTS.glob("*.json")},
        latent=latent,
        default=agreement.ours("latent-default"),
        gains=_gains(),
        incidence=incidence,
        scenarios=_by_scenario(incidence),
        readings=_readings(),
        perr=perr,
        calibration=agreement.ours("calibration"),
        coverage=agreement.ours("coverage"),
    )
    (DOCS / "validation.md").write_text(page, encoding="utf-8")


def _minutes(record: str) -> float:
    return json.loads(record)["cpu_seconds"] / 60


def _gains() -> pd.DataFrame:
    """Bias and coverage by the length of the gaps, averaged over 1:1 and 1:10."""
    both = pd.concat([agreement.ours("latent"), agreement.ours("latent-default")])
    if both["replicates"].nunique() > 1:
        raise SystemExit("Run `latent` and `latent-default` with the same number of replicates.")
    return both.pivot_table(
        ["relative_bias_pct", "coverage_pct"], ["median_gap_months", "log_sigma"], "method"
    )


def _by_scenario(both: pd.DataFrame) -> pd.DataFrame:
    both = both.assign(se_ratio=both["mean_se"] / both["mean_se_published"])
    measures = dict.fromkeys(both.filter(like="_agrees"), "mean")
    groups = pd.concat([both, both.assign(scenario="all")]).groupby("scenario", sort=False)
    return groups.agg({**measures, "se_ratio": "median", "method": "size"})


def _readings() -> pd.DataFrame:
    """The mean SE of about 100 pairs: published, under our reading, and under the other."""
    widths = agreement.ours("readings").pivot_table("interval_width", "scenario", "reading")
    published = pd.read_csv(PUBLISHED / "incidence_density.csv").set_index("scenario")
    rows = published.query(
        "method == 'CLR-BR' and controls_per_case == 1 and 100 <= cases <= 102"
        " and true_log_ratio != 0.1"
    )
    # This leaves out the bias, which is under a twentieth of the RMSE in these rows.
    return (widths / (2 * _Z)).assign(published=rows["rmse"] * rows["mean_se_over_sd"])
