"""From flags to data and models."""

import os
import re
from collections.abc import Iterable

import pandas as pd

from zkjax import limits
from zkjax.cli.flags import DataFlags, ModelFlags
from zkjax.data import datasets
from zkjax.data.dataset import Dataset
from zkjax.data.files.options import FileOptions
from zkjax.data.files.reading import read_rows, read_table
from zkjax.data.files.variables import Roles
from zkjax.data.formulas.expressions import mentioned
from zkjax.data.formulas.random_terms import split_random_terms
from zkjax.data.formulas.text import split, words_of
from zkjax.data.inputs.entry import dataset_of
from zkjax.data.table import Table
from zkjax.distributions.model import Model
from zkjax.distributions.plain_model import model_of
from zkjax.errors import InputError

_COUNT_OR_RANGE = re.compile(r"(?P<first>[0-9]+)(?:-(?P<last>[0-9]+))?")


def _count_range(flag: str, text: str) -> range:
    """Return the counts that text such as "2" or "0-3" stands for, or raise `InputError` if it stands for none."""
    if match := _COUNT_OR_RANGE.fullmatch(text):
        first = int(match["first"])
        last = int(match["last"] or first)
        if first <= last:
            return range(first, last + 1)
    raise InputError(f"{flag} takes counts of at least 0, as in 0,2; not {text!r}")


def counts_in(flag: str, repeats: Iterable[str] | None) -> list[int] | None:
    """Return the counts in the text of each repeat of a flag, or None if the flag was not given."""
    if not repeats:
        return None
    counts: list[int] = []
    for text in re.findall(r"[^,\s]+", ",".join(repeats)):
        span = _count_range(flag, text)
        limits.require_within(f"the number of counts in {flag}", len(counts) + span.stop - span.start, limits.POINTS)
        counts += span
    return counts


def model_from(flags: ModelFlags) -> Model:
    """Return the model that the flags describe."""
    support = None
    if flags.support:
        # Here "0-7" means the two ends, and not each count between them.
        support = counts_in("--support", [flags.support.replace("-", ",")])
    inflate = counts_in("--inflate", flags.inflate)
    modify = counts_in("--modify", flags.modify)
    trials = None if flags.trials is None else flags.trials_column or int(flags.trials or 0)
    return model_of(flags.base, trials, inflate, modify, support)


def file_options(flags: DataFlags) -> FileOptions:
    """Return the options of `read` that hold for a table and for rows alike."""
    replacements = {}
    for pair in flags.replace or ():
        old, equals, new = pair.rpartition("=")
        if not equals:
            raise InputError("--replace takes OLD=NEW")
        replacements[old] = new
    return FileOptions(
        sheet=flags.sheet,
        encoding=flags.encoding,
        delimiter=flags.delimiter,
        decimal=flags.decimal,
        header=flags.header,
        replace=replacements,
    )


def _read_table(flags: DataFlags) -> Table:
    """Return the file's frequency table, or the bundled table of that name if there is no such file."""
    if not os.path.exists(flags.file) and flags.file in datasets.catalogue().index:
        table = datasets.load(flags.file)
    else:
        table = read_table(flags.file, file_options(flags), flags.column, flags.frequency, flags.layout)
    return table.recode(flags.recode) if flags.recode else table


def _without_groups(flags: DataFlags) -> tuple[list[str], list[str]]:
    """Return the parts of the formulas that name counts and covariates, and the columns that follow a bar."""
    parts = []
    groups: list[str] = []
    for text in flags.formulas:
        left, right = split(text)
        fixed, random_terms = split_random_terms(left if right is None else right)
        parts += ["" if right is None else left, fixed, *(term.effects for term in random_terms)]
        groups += [name for term in random_terms for name in term.factor]
    return parts, groups


def formula_names(flags: DataFlags) -> list[str]:
    """Return the columns that the formulas name."""
    parts, groups = _without_groups(flags)
    return [*(name for text in parts for name in mentioned(text)), *groups]


def group_names(flags: DataFlags) -> list[str]:
    """Return the columns that the formulas name only as the groups of random effects."""
    parts, groups = _without_groups(flags)
    as_variables = {name for text in parts for name in mentioned(text)}
    return [name for name in dict.fromkeys(groups) if name not in as_variables]


def factor_names(flags: DataFlags) -> list[str]:
    """Return the columns that the formulas name only as categories, as in C(stage) or (1 | site)."""
    words = [word for text in _without_groups(flags)[0] for word in words_of(text)]
    as_numbers = {name for word in words if not word.startswith("C(") for name in mentioned(word)}
    return [name for name in formula_names(flags) if name not in as_numbers]


def has_dot(formula: str | None) -> bool:
    """Return whether a formula stands for every other column by a lone "."."""
    return "." in words_of(formula or "")


def without_design(formula: str | None, flags: DataFlags) -> str | None:
    """Return the formula, whose "." leaves out the clusters and the strata, unless it names them too."""
    if formula is None or not has_dot(formula):
        return formula
    design = [name for name in flags.design if name not in (*mentioned(formula), *(flags.by or ()))]
    return " - ".join([formula, *(f"`{name}`" for name in design)])


def _columns_to_read(flags: DataFlags) -> list[str] | bool:
    """Return the columns that the flags name, or True for all if a formula has a lone "."."""
    if any(map(has_dot, flags.formulas)):
        return True
    vectors = (flags.column, flags.frequency, flags.exposure, flags.offset, flags.trials, flags.sampling_weights)
    return list(dict.fromkeys([*formula_names(flags), *filter(None, vectors), *(flags.effects_by or ())]))


def _in_numeric_order(labels: pd.Series) -> pd.Series:
    """Return labels as categories, which put 2 before 10 if all of them spell numbers."""
    labels = labels.astype("category")
    categories = labels.cat.categories
    numbers = pd.to_numeric(categories.astype(str), errors="coerce")
    return labels if numbers.hasnans else labels.cat.reorder_categories(categories[numbers.argsort(kind="stable")])


def _read_rows(flags: DataFlags) -> pd.DataFrame:
    """Return the file's rows, or raise `InputError` if the flags leave in doubt what they count."""
    names_counts_once = bool(flags.formula) != bool(flags.column)
    if flags.layout not in (None, "counts") or flags.recode or not names_counts_once:
        raise InputError(
            "with covariates, groups or sampling weights, name the counts by either --formula or --column, "
            "and give no --recode"
        )
    columns = _columns_to_read(flags)
    numeric = formula_names(flags) if isinstance(columns, bool) else columns
    labels = [*(flags.by or ()), *(name for name in flags.design if name not in numeric), *group_names(flags)]
    response = mentioned(split(flags.formula)[0]) if flags.formula else [flags.column or ""]
    roles = Roles(list(dict.fromkeys(labels)), factor_names(flags), [*response, *filter(None, [flags.frequency])])
    frame = read_rows(flags.file, file_options(flags), columns, roles)
    for name in group_names(flags):
        frame[name] = _in_numeric_order(frame[name])
    likely_weights = [] if flags.sampling_weights else frame.attrs["frequencies"]
    if likely_weights and not flags.frequency and flags.layout != "counts":
        name = likely_weights[0]
        raise InputError(f"the rows may be weighted: add --frequency {name!r} if so, or else --layout counts")
    return frame


def dataset_from(flags: DataFlags) -> Dataset:
    """Return the checked data that the flags describe; with --by, a batch of the groups."""
    if not flags.needs_rows:
        return dataset_of(_read_table(flags), quadrature=flags.quadrature)
    by: str | list[str] | None = None
    if flags.by:
        # A single column gives plain labels, and a list gives tuples.
        by = flags.by[0] if len(flags.by) == 1 else flags.by
    return dataset_of(
        _read_rows(flags),
        batch=bool(flags.by),
        formula=without_design(flags.formula, flags) or flags.column,
        by=by,
        inflation=without_design(flags.inflation, flags),
        dispersion=without_design(flags.dispersion, flags),
        weights=flags.frequency,
        exposure=flags.exposure,
        offset=flags.offset,
        trials=flags.trials,
        sampling_weights=flags.sampling_weights,
        quadrature=flags.quadrature,
    )
