"""From a formula and a table to named columns of numbers."""

import ast
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from bayesepi.arrays import Array, differs_within
from bayesepi.errors import DataError, ModelError, listing, suggestion
from bayesepi.formula.matrix import Matrix
from bayesepi.formula.parsing import MAX_TERMS, Factor, Formula, Product, syntax_tree
from bayesepi.formula.transforms import formula_functions
from bayesepi.tables.categories import as_categories, find_level, is_text_of_numbers, plain
from bayesepi.tables.table import Table

Reference = Mapping[str, Any] | None


def require_known_references(reference: Reference, columns: list[str]) -> dict[str, Any]:
    if reference is None:
        return {}
    if not isinstance(reference, Mapping):
        raise ModelError('`reference` must map columns to levels, such as {"dose": "low"}.')
    for name in reference:
        if name not in columns:
            hint = suggestion(name, columns)
            raise ModelError(f"`reference` names `{name}`, which no term uses. {hint}")
    return dict(reference)


class Encoding:
    """The formula's columns for a table without missing values.

    With `groups`, every group has a baseline of its own: there is no intercept, and a factor's
    contrasts allow for what the groups absorb.
    """

    def __init__(
        self,
        formula: Formula,
        table: Table,
        reference: Mapping[str, Any],
        *,
        groups: Array | None = None,
        counts: Array | None = None,
    ) -> None:
        self.formula, self._counts, self._rows = formula, counts, len(table)
        self._intercept = formula.intercept and groups is None
        self._baseline = formula.intercept or groups is not None
        self._values = {name: self._read(table, name, reference) for name in formula.columns}
        self._spec: Any = None
        #: The reference level of each factor.
        self.references: dict[str, Any] = {}
        factors = {factor for term in formula.terms for factor in term}
        _require_few_terms(formula, self._values)
        if all(f.is_column and isinstance(self._values[f.code], np.ndarray) for f in factors):
            self._plain_terms = sorted(formula.terms, key=len)
            labels = [":".join(factor.code for factor in term) for term in self._plain_terms]
            owners, self.columns = list(self._plain_terms), self._products(self._values, len(table))
        else:
            absorbed = [] if groups is None else _absorbed_terms(formula, self._values, groups)
            labels, owners, self.columns = self._by_formulaic(absorbed)
        self.names = ["Intercept"] * self._intercept + labels
        #: The names of the first term written, which is taken to be the exposure.
        self.first = [n for n, o in zip(labels, owners, strict=True) if o == formula.terms[0]]
        pairs = zip(labels, owners, strict=True)
        self.involving_first = [name for name, o in pairs if set(formula.terms[0]) <= set(o)]
        self._require_usable(table)

    def column(self, name: str) -> Array:
        return self.columns[self.names.index(name)]

    def matrix(self) -> Matrix:
        return Matrix.standardise(
            self.names, self.columns, self._rows, self._counts, self._baseline
        )

    def columns_for(self, table: Table) -> list[Array]:
        """The same columns for other covariate values."""
        values: dict[str, Any] = {}
        for name, fitted in self._values.items():
            if isinstance(fitted, np.ndarray):
                values[name] = as_numbers(table, name)
            else:
                levels = fitted.cat.categories.tolist()
                known = {seen: find_level(name, seen, levels) for seen in table[name].unique()}
                values[name] = pd.Series(
                    pd.Categorical(table[name].astype(object).map(known), levels)
                )
        if self._spec is None:
            return self._products(values, len(table))
        return self._kept(self._materialise(self._spec, values, len(table)))

    def _read(self, table: Table, name: str, reference: Mapping[str, Any]) -> Any:
        uses = [f for term in self.formula.terms for f in term if name in f.columns]
        declared = all(re.match(rf"C\(`?{re.escape(name)}`?[,)]", factor.code) for factor in uses)
        kind = table[name].dtype.kind
        if name not in reference and not declared:
            if kind == "M" and not any(factor.is_column for factor in uses):
                return as_numbers(table, name)
            if kind in "fiubmM" or is_text_of_numbers(table[name]):
                return table.numbers(name)
        if kind == "f":
            table.numbers(name)
        if kind in "OU" and _in_arithmetic(name, uses):
            return table.numbers(name)
        return as_categories(table, name, reference.get(name))

    def _products(self, values: Mapping[str, Array], rows: int) -> list[Array]:
        products = [
            math.prod((values[factor.code] for factor in term[1:]), start=values[term[0].code])
            for term in self._plain_terms
        ]
        return [np.ones(rows)] * self._intercept + products

    def _by_formulaic(
        self, absorbed: list[Product]
    ) -> tuple[list[str], list[Product], list[Array]]:
        terms = [*absorbed, *self.formula.terms]
        written = [":".join(factor.source for factor in term) for term in terms]
        source = " + ".join([str(int(self._baseline)), *written])
        matrix = self._materialise(formulaic.Formula(source), self._values, self._rows)
        self._spec = matrix.model_spec
        by_codes = {frozenset(factor.code for factor in term): term for term in self.formula.terms}
        labels, owners, self._places = [], [], [0] * self._intercept
        for term, places in self._spec.term_indices.items():
            owner = by_codes.get(frozenset(factor.expr for factor in term.factors))
            if owner is not None:
                labels += [_label(self._spec.column_names[place], owner) for place in places]
                owners += [owner] * len(places)
                self._places += places
                if not places:
                    raise ModelError(
                        f"`{term}` has the same value in every row analysed, so it has no effect "
                        "to estimate. Remove it from the formula."
                    )
        for code, (_, state) in self._spec.encoder_state.items():
            contrasts: Any = getattr(state.get("contrasts"), "contrasts", None)
            if hasattr(contrasts, "base"):
                levels = state["categories"]
                base = contrasts.base if contrasts.base in levels else levels[0]
                self.references[_bare(code)] = plain(base)
        return labels, owners, self._kept(matrix)

    def _materialise(self, spec: Any, values: Mapping[str, Any], rows: int) -> Any:
        frame = pd.DataFrame(values, index=pd.RangeIndex(rows), copy=False)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                # Otherwise a level that `C(..., levels=)` leaves out would join the reference.
                warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
                context = formula_functions(self._counts)
                return spec.get_model_matrix(
                    frame, context=context, output="numpy", na_action="ignore"
                )
        except Exception as error:  # The formula is the user's Python, and may raise anything.
            reason = str(error).splitlines()[0] if str(error) else type(error).__name__
            raise ModelError(
                f"The formula {self.formula.text!r} cannot be computed: {reason}"
            ) from None

    def _kept(self, matrix: Any) -> list[Array]:
        array = np.asarray(matrix)
        return [np.ascontiguousarray(array[:, place], dtype=float) for place in self._places]

    def _require_usable(self, table: Table) -> None:
        if len(self.names) > MAX_TERMS:
            raise ModelError(
                f"The formula gives {len(self.names):,} terms; the limit is {MAX_TERMS}."
            )
        for name, column in zip(self.names, self.columns, strict=True):
            with np.errstate(all="ignore"):
                if np.isfinite(column @ column):
                    continue
            raise DataError(
                f"The term `{name}` is infinite or undefined in "
                f"{table.row(~(np.abs(column) < 1e150))}, as the log of zero would be. Shift, "
                "rescale or correct the column."
            )


def as_numbers(table: Table, name: str) -> Array:
    """Within a function such as `quantile_groups`, dates count as days."""
    values = table[name]
    if values.dtype.kind != "M":
        return table.numbers(name)
    return ((values - pd.Timestamp(0, tz=values.dt.tz)) / pd.Timedelta(days=1)).to_numpy()


def _in_arithmetic(name: str, uses: list[Factor]) -> bool:
    for factor in uses:
        if factor.is_column:
            continue
        tree, aliases = syntax_tree(factor.code)
        for node in ast.walk(tree):
            sides = (node.left, node.right) if isinstance(node, ast.BinOp) else ()
            if any(isinstance(s, ast.Name) and aliases.get(s.id, s.id) == name for s in sides):
                return True
    return False


def _bare(code: str) -> str:
    """`C(dose, ...)` is plainly `dose`."""
    wrapped = re.fullmatch(r"C\((?:`([^`]+)`|([\w.]+))(?:,.*)?\)", code)
    return (wrapped[1] or wrapped[2]) if wrapped else code


def _label(name: str, term: Product) -> str:
    for factor in term:
        bare = _bare(factor.code)
        name = name.replace(f"{factor.code}[T.", f"{bare}[").replace(f"{factor.code}[", f"{bare}[")
    return name


def _require_few_terms(formula: Formula, values: Mapping[str, Any]) -> None:
    """Count the coefficients before any column is made."""

    def levels(factor: Factor) -> int:
        column = values[factor.columns[0]]
        if isinstance(column, pd.Series) and (factor.is_column or factor.declares_categories):
            return len(column.cat.categories)
        if factor.declares_categories and not re.search(r"[<>]|==|!=|//|%|\(.*\(", factor.code):
            return len(pd.unique(column))
        return 1

    widths = {term: math.prod(map(levels, term)) for term in formula.terms}
    if sum(max(width - 1, 1) for width in widths.values()) > MAX_TERMS:
        widest = max(widths, key=widths.__getitem__)
        culprit = listing(_bare(factor.code) for factor in widest)
        cause = (
            f"{culprit} has {widths[widest]:,} levels" if widths[widest] > 2 else "it is too long"
        )
        raise ModelError(
            f"The formula gives more than the limit of {MAX_TERMS} terms: {cause}. An id belongs "
            "in `strata` or `person`, not in the formula; otherwise group the levels."
        )


def _absorbed_terms(formula: Formula, values: Mapping[str, Any], groups: Array) -> list[Product]:
    """The parts of interactions that are constant within groups, and so already adjusted for."""
    interactions = [term for term in formula.terms if len(term) > 1]
    if not interactions:
        return []

    def constant(name: str) -> bool:
        column = values[name] if isinstance(values[name], np.ndarray) else values[name].cat.codes
        return not differs_within(np.asarray(column), groups).any()

    written = {frozenset(term) for term in formula.terms}
    parts = (tuple(f for f in term if all(map(constant, f.columns))) for term in interactions)
    return [part for part in dict.fromkeys(parts) if part and frozenset(part) not in written]
