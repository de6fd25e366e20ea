"""Table 1: who is in each group, and how far the groups differ."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.errors import DataError, ModelError, listing, require_flag
from bayesepi.io.reading.streams import reading_streams
from bayesepi.output.masking import masked, require_threshold
from bayesepi.output.masking.counts import EVERYONE, MISSING
from bayesepi.output.wording import in_force, relabelled, takes_labels
from bayesepi.progress import shows_waits
from bayesepi.tables.categories import as_categories, is_text_of_numbers, plain
from bayesepi.tables.display import noted
from bayesepi.tables.kinds import GROUP_SUMMARY, SMD, Kinds
from bayesepi.tables.labels import COLUMN_LABELS, LABELLED_ROWS, GivenLabels
from bayesepi.tables.names import as_list, match_name
from bayesepi.tables.provenance import ADJUSTMENT, PROPENSITY, counted_by, in_one_sided_sets
from bayesepi.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The usual bound on a standardised difference.
IMBALANCE = 0.1
_MEAN, _MEDIAN = "Mean (SD)", "Median (quartiles)"
_MOST_LEVELS, _MOST_GROUPS = 100, 12
#: A level or a statistic, its cell in each group, and the standardised difference.
_Row = tuple[str, list[str], float]


@shows_waits
@reading_streams
def baseline_table(
    data: pd.DataFrame,
    *,
    by: str,
    columns: Sequence[str] | Mapping[str, str],
    weights: str | None = None,
    before: bool = False,
    mask_below: int | None = None,
) -> pd.DataFrame:
    """Describe each group, with standardised differences: a paper's Table 1.

    Parameters
    ----------
    data : DataFrame
        One row for each person, or for each member of a matched set.
    by : str
        The column that marks the groups, such as the exposure, or who is a case.
    columns : list of str, or dict
        The columns to describe. A dict gives each the label to print. Text, categories and
        columns with two values are counted; other numbers get a mean and a median.
    weights : str, optional
        A column of sampling or inverse-probability weights. Percentages, means, medians and
        differences are then weighted, while counts stay those of the rows. A note gives each
        group's effective size.
    before : bool, default False
        For a table from `add_propensity`, describe everyone as they were before any trimming or
        matching. Only the score's own columns were kept for that.
    mask_below : int, optional
        With 5, counts from 1 to 4 show as "<5", and the others are rounded to a multiple of 5.

    Returns
    -------
    DataFrame
        A column of text for each group, and `smd`: the second group less the first, over the root
        of their average variance. With more groups, it is the largest between any two.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesepi as be
    >>> data = pd.DataFrame({"arm": list("aabb"), "age": [50, 60, 60, 70]})
    >>> table = be.baseline_table(data, by="arm", columns=["age"])
    >>> table.loc[("age", "Mean (SD)"), "b"]
    '65.0 (7.1)'
    """
    require_threshold(mask_below)
    require_flag("before", before)
    labels = _labels(by, columns, weights)
    if before:
        headers, described = _remembered(data, by, list(labels), weights)
        sizes = None
    else:
        table = Table(data, [by, *labels, weights])
        headers, groups = _groups(table, by)
        weight = _weights(table, weights, groups)
        described, sizes = _described(table, labels, groups, weight), [weight[g] for g in groups]
    rows = [(EVERYONE, *described[EVERYONE][0])]
    rows += [(str(label), *row) for name, label in labels.items() for row in described[f":{name}"]]
    index = pd.MultiIndex.from_tuples([row[:2] for row in rows], names=["characteristic", "level"])
    frame = pd.DataFrame([row[2] for row in rows], index, headers)
    # Overlap weights balance exactly, which would print as rounding error.
    frame["smd"] = np.array([row[3] for row in rows], dtype=float).round(12) + 0.0
    levels = {header: header.removeprefix(f"{by} = ") for header in headers}
    kinds: Kinds = {h: GROUP_SUMMARY.headed(f"`{by}` = {level}") for h, level in levels.items()}
    kinds = {**kinds, "smd": SMD}
    notes = [*_notes(headers, weights, index), _one_sided_sets(data)]
    if before and "rows" in _adjustment(data, by)["before"]:
        notes.append("It describes everyone who was given a propensity score.")
    if weights and sizes:
        each = (
            f"{effective_size(w):,.0f} people for {h}" for h, w in zip(headers, sizes, strict=True)
        )
        notes.append(f"The effective sample size is {listing(each, _MOST_GROUPS, quote='')}.")
    result = noted(frame, notes, kinds=kinds)
    result.attrs[LABELLED_ROWS] = {str(label): n for n, label in labels.items() if label != n}
    result.attrs[COLUMN_LABELS] = data.attrs.get(COLUMN_LABELS, {})
    return masked(result, mask_below)


@shows_waits
@reading_streams
@takes_labels
def plot_balance(
    data: pd.DataFrame,
    *,
    by: str,
    columns: Sequence[str] | Mapping[str, str],
    weights: str | None = None,
    mask_below: int | None = None,
    ax: Any = None,
    labels: GivenLabels = None,
) -> "Figure":
    """Plot the standardised differences before and after balancing, and the overlap of the scores.

    Parameters
    ----------
    data : DataFrame
        A row for each person, as from `add_propensity`. Its column `propensity` has the scores.
    by : str
        The column that marks the treatment groups.
    columns : list of str, or dict
        The columns to compare. A dict gives each the label to print.
    weights : str, optional
        The column of weights. By default it is the one that `add_propensity` made.
    mask_below : int, optional
        Leave out the bars and differences that rest on fewer people, and round the other bars.
    ax : sequence of matplotlib.axes.Axes, optional
        Where to draw, one for each panel. By default the plot gets a figure of its own.
    labels : dict, optional
        Readers' words for columns and levels, as for `export`.

    Returns
    -------
    matplotlib.figure.Figure
        Call its `show()` in a script, or its `savefig(path)`.
    """
    from bayesepi.output.plots.balance import balance
    from bayesepi.output.plots.figures import ready_to_show

    named, made = _labels(by, columns, weights), _adjustment(data, by)
    weights, kept = weights or made.get("weights"), made.get("before", {}).get("rows")

    def differences(chosen: Mapping[str, str], **options: Any) -> pd.Series:
        table = baseline_table(data, by=by, columns=chosen, mask_below=mask_below, **options)
        table = table[~table.index.isin([EVERYONE], 0) & ~table.index.isin([MISSING], 1)]
        shown = table["smd"].astype(float)
        shown = shown[~shown.index.isin([_MEDIAN], 1) | shown.notna()]
        plain = (_MEAN, _MEDIAN, "1", "yes", "True")
        rows = relabelled(table, in_force()).index[table.index.get_indexer(shown.index)]
        pairs = zip(rows, shown.index.get_level_values(1), strict=True)
        return shown.set_axis([n if own in plain else f"{n}: {level}" for (n, level), own in pairs])

    known = named if kept is None else {n: v for n, v in named.items() if match_name(f":{n}", kept)}
    found = {"Before": differences(known, before=kept is not None)} if known else {}
    if weights or made:
        found["After"] = differences(named, weights=weights)
    caption = f"The band reaches {IMBALANCE} either way. " + " ".join(made.get("notes", [])[1:])
    if len(known) < len(named):
        caption += " Columns that are not in the score were not kept from before."
    scores = made.get("before", {}).get("scores")
    if scores is None and (name := match_name(PROPENSITY, data.columns)):
        table = Table(data, [by, name])
        scores = _binned(table.numbers(name), *_groups(table, by))
    if scores:
        groups = {h: in_force().group(by, h.removeprefix(f"{by} = ")) for h in scores["counts"]}
        scores = {**scores, "counts": {groups[h]: each for h, each in scores["counts"].items()}}
    both = pd.DataFrame(found, columns=["Before", "After"][: 1 + ("After" in found)])
    both = both.loc[list(found.values())[-1].index]
    if mask_below and both.isna().all(axis=1).any():
        caption += " A difference that could give a small count away is left out."
    return ready_to_show(balance(both, IMBALANCE, scores, caption, mask_below, ax))


def effective_size(weights: Array) -> float:
    """Kish's: so many people with equal weights would give as precise a mean."""
    return float(weights.sum() ** 2 / (weights @ weights))


def standardised_difference(values: Array, groups: list[Array], weight: Array) -> float:
    return float(_difference(*np.array([_moments(values[g], weight[g]) for g in groups]).T))


def remember_before(
    balanced: pd.DataFrame, before: pd.DataFrame, by: str, columns: list[str], scores: Array
) -> None:
    """Keep what Table 1 and the plot need of the people who were there before balancing."""
    table = Table(before, [by, *columns])
    headers, groups = _groups(table, by)
    kept: dict[str, Any] = {"scores": _binned(scores, headers, groups)}
    if len(balanced) < len(before):
        few = [
            c
            for c in columns
            if table[c].dtype.kind in "fiuM" or table[c].nunique() <= _MOST_LEVELS
        ]
        kept |= {"headers": headers, "rows": _described(table, few, groups, np.ones(len(table)))}
    balanced.attrs[ADJUSTMENT]["before"] = kept


def _binned(scores: Array, headers: list[str], groups: list[Array]) -> dict[str, Any]:
    edges = np.linspace(0, np.ceil(10 * np.nanmax(scores)) / 10, 41)
    counts = (np.histogram(scores[group], edges)[0].tolist() for group in groups)
    return {"edges": edges.tolist(), "counts": dict(zip(headers, counts, strict=True))}


def _adjustment(data: pd.DataFrame, by: str) -> dict[str, Any]:
    made = data.attrs.get(ADJUSTMENT)
    return made if made and match_name(by, [made["by"]]) else {}


def _remembered(
    data: pd.DataFrame, by: str, columns: list[str], weights: str | None
) -> tuple[list[str], dict[str, list[_Row]]]:
    if weights or not (made := _adjustment(data, by)):
        raise ModelError(
            "`before` is for the treatment groups of a table from add_propensity, without "
            "`weights`. For any other, give the table as it was before."
        )
    if "rows" not in (kept := made["before"]):
        table = Table(data, [by, *columns])
        headers, groups = _groups(table, by)
        return headers, _described(table, columns, groups, np.ones(len(table)))
    found = {f":{name}": match_name(f":{name}", kept["rows"]) for name in columns}
    if lost := [name[1:] for name, key in found.items() if key is None]:
        raise ModelError(
            f"{listing(lost)} is not in the propensity score, so it was not kept for those who "
            "were left out. Leave it out, or describe the table that add_propensity was given."
        )
    return kept["headers"], kept["rows"] | {name: kept["rows"][key] for name, key in found.items()}


def _labels(by: str, columns: Sequence[str] | Mapping[str, str], weights: Any) -> dict[str, str]:
    labels = dict(columns) if isinstance(columns, Mapping) else {c: c for c in as_list(columns)}
    if not labels or not isinstance(by, str) or not isinstance(weights, str | None):
        raise ModelError(
            "Name one column in `by`, any weights by their column, and one or more `columns`, as "
            'in by="case", columns=["age", "sex"].'
        )
    return labels


def _described(
    table: Table, columns: Iterable[str], groups: list[Array], weight: Array
) -> dict[str, list[_Row]]:
    """The sizes, and each column's rows. A colon keeps any column's name apart from the first."""
    sizes: _Row = ("", [f"{group.sum():,}" for group in groups], np.nan)
    return {EVERYONE: [sizes]} | {f":{n}": [*_describe(table, n, groups, weight)] for n in columns}


def _one_sided_sets(data: pd.DataFrame) -> str | None:
    """A case who is excluded after sampling leaves their controls in the table."""
    known = counted_by(data)
    if not {"sets", "cases"} <= set(known) or known["cases"].nunique() < 2:
        return None
    if not in_one_sided_sets(known["sets"], known["cases"].isin([1])).any():
        return None
    return (
        "It describes every row given, including sets that have lost their case or all their "
        "controls. A matched analysis leaves those out."
    )


def _groups(table: Table, by: str) -> tuple[list[str], list[Array]]:
    if (absent := table[by].isna().to_numpy()).any():
        raise DataError(
            f"`{by}` is missing in {table.row(absent)} ({absent.sum():,} in all). Give those rows "
            "a group of their own, or leave them out."
        )
    groups = as_categories(table, by).cat
    levels = [plain(level) for level in groups.categories]
    if not 2 <= len(levels) <= _MOST_GROUPS:
        raise DataError(
            f"`by` must mark from 2 to {_MOST_GROUPS} groups, but `{by}` has {len(levels):,}."
        )
    # A name such as "warfarin" speaks for itself, but 1 or "yes" does not.
    named = all(isinstance(v, str) and v.lower() not in ("yes", "no", "smd") for v in levels)
    headers = [level if named else f"{by} = {level}" for level in levels]
    return headers, [groups.codes.to_numpy() == place for place in range(len(levels))]


def _weights(table: Table, name: str | None, groups: list[Array]) -> Array:
    if name is None:
        return np.ones(len(table))
    weight = table.numbers(name)
    if (wrong := ~(weight >= 0)).any():
        raise DataError(
            f"The weight `{name}` is missing or negative in {table.row(wrong)}. Correct it, or "
            "leave out that row."
        )
    if not all(weight[group].any() for group in groups):
        raise DataError(f"The weight `{name}` is 0 for a whole group. Check how it was made.")
    return weight


def _describe(table: Table, name: str, groups: list[Array], weight: Array) -> Iterator[_Row]:
    values = table[name]
    known = values.notna().to_numpy()
    present = [group & known for group in groups]
    numeric = values.dtype.kind in "fium" or is_text_of_numbers(values.dropna())
    if values.dtype.kind == "M":
        yield _dates(values, present, weight)
    elif numeric and values.nunique() > 2:
        yield from _amounts(table.numbers(name), present, weight)
    elif known.any():
        yield from _levels(as_categories(table, name), name, present, weight)
    if not known.all():
        yield MISSING, _shares(~known, groups, weight)[0], np.nan


def _levels(values: pd.Series, name: str, groups: list[Array], weight: Array) -> Iterator[_Row]:
    levels, codes = [str(plain(level)) for level in values.cat.categories], values.cat.codes
    if len(levels) > _MOST_LEVELS:
        raise DataError(
            f"`{name}` has {len(levels):,} levels, too many for a table. If it is an id, leave it "
            "out of `columns`; otherwise group its levels."
        )
    is_flag = [level.lower() for level in levels] in (["0", "1"], ["false", "true"], ["no", "yes"])
    for place, level in list(enumerate(levels))[is_flag:]:
        cells, shares = _shares(codes.to_numpy() == place, groups, weight)
        yield level, cells, _difference(shares, shares * (1 - shares))


def _shares(marked: Array, groups: list[Array], weight: Array) -> tuple[list[str], Array]:
    with np.errstate(invalid="ignore"):
        shares = np.array([weight @ (marked & group) / (weight @ group) for group in groups])
    cells = [
        "" if np.isnan(share) else f"{np.count_nonzero(marked & group):,} ({100 * share:.1f}%)"
        for group, share in zip(groups, shares, strict=True)
    ]
    return cells, shares


def _amounts(values: Array, groups: list[Array], weight: Array) -> Iterator[_Row]:
    means, variances = np.array([_moments(values[group], weight[group]) for group in groups]).T
    # One decimal, or as many as show two digits of the spread. Years get no thousands comma.
    decimals = max(1, 1 - int(np.floor(np.log10(np.nanstd(values)))))
    form = f"z{',' * bool(np.nanmax(np.abs(values)) >= 1e4)}.{decimals}f"
    cells = [
        "" if np.isnan(mean) else f"{mean:{form}}" + ("" if np.isnan(v) else f" ({v**0.5:{form}})")
        for mean, v in zip(means, variances, strict=True)
    ]
    yield _MEAN, cells, _difference(means, variances)
    dash = " to " if np.nanmin(values) < 0 else "–"
    quartiles = (_quartiles(values[group], weight[group]) for group in groups)
    cells = [f"{q[1]:{form}} ({q[0]:{form}}{dash}{q[2]:{form}})" if q else "" for q in quartiles]
    yield _MEDIAN, cells, np.nan


def _dates(values: pd.Series, groups: list[Array], weight: Array) -> _Row:
    days = values.dt.tz_localize(None).to_numpy().astype("datetime64[D]").astype(float)
    quartiles = (_quartiles(days[group], weight[group]) for group in groups)
    dates = ([np.datetime64(int(day), "D") for day in each] for each in quartiles)
    cells = [f"{q[1]} ({q[0]} to {q[2]})" if q else "" for q in dates]
    means, variances = np.array([_moments(days[group], weight[group]) for group in groups]).T
    return _MEDIAN, cells, _difference(means, variances)


def _moments(values: Array, weight: Array) -> tuple[float, float]:
    """The mean, and a variance that does not depend on the scale of the weights."""
    if not weight.any():
        return np.nan, np.nan
    share = weight / weight.sum()
    # From the first value, so that equal values have exactly that mean.
    mean, freedom = values[0] + share @ (values - values[0]), 1 - share @ share
    return mean, share @ (values - mean) ** 2 / freedom if freedom > 0 else np.nan


def _quartiles(values: Array, weight: Array) -> list[float]:
    if not weight.any():
        return []
    if (weight == weight[0]).all():
        return list(np.quantile(values, [0.25, 0.5, 0.75]))
    return list(np.quantile(values, [0.25, 0.5, 0.75], weights=weight, method="inverted_cdf"))


def _difference(means: Array, variances: Array) -> Any:
    first, second = np.array(list(itertools.combinations(range(len(means)), 2))).T
    gaps = means[second] - means[first]
    with np.errstate(all="ignore"):
        found = np.where(gaps == 0, 0, gaps / np.sqrt((variances[first] + variances[second]) / 2))
    return float(found[0] if len(found) == 1 else np.fmax.reduce(np.abs(found)))


def _notes(headers: list[str], weights: str | None, index: pd.MultiIndex) -> list[str | None]:
    pair = (
        f"{headers[1]} less {headers[0]}" if len(headers) == 2 else "the largest of any two groups"
    )
    gaps = MISSING in index.get_level_values("level")
    return [
        f"Values are n (%) unless stated. SMD is the standardised difference ({pair}).",
        weights and f"Counts are of rows; everything else is weighted by `{weights}`.",
        "Percentages of levels are among those with a known value." if gaps else None,
    ]
