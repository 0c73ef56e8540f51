"""A TOML design file, as the arguments of `Study`. It is data: its formulas can only combine covariates."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TypedDict, cast

from zkjax.data.files.text.decoding import decode
from zkjax.distributions.plain_model import model_of
from zkjax.errors import InputError, require_choice
from zkjax.studies.covariates import CovariatesArgument
from zkjax.studies.design import TrueValues
from zkjax.studies.estimands.definitions import EstimandArgument
from zkjax.studies.groups.sizes import SizesArgument
from zkjax.studies.specification import OFFSET_KEYS, ModelArgument

# Version 2 adds the key `draws`. Version 3 adds estimands, exposures, offsets and tests of terms.
# Version 4 adds groups, and version 5 joint models.
FORMATS = (1, 2, 3, 4, 5)
_REQUIRED_KEYS = ("truth", "params")
_OPTIONAL_KEYS = (
    "n",
    "groups",
    "group_size",
    "group_covariates",
    "format",
    "replicates",
    "seed",
    "models",
    "se",
    "levels",
    "intervals",
    "estimators",
    "tests",
    "criteria",
    "resamples",
    "formula",
    "covariates",
    "fixed_covariates",
    "draws",
    "estimands",
    *OFFSET_KEYS,
)
_FORMULA_KEYS = ("formula", "inflation", "dispersion")
_MODEL_KEYS = ("base", "trials", "inflate", "modify", "support", "method", "quadrature", *_FORMULA_KEYS, *OFFSET_KEYS)
# Words joined by +, -, * and :, perhaps after a response and a "~". Without brackets, nothing can be called.
_PLAIN_FORMULA = re.compile(r"\s*(?:\w+\s*)?~[\w\s+*:-]+|[\w\s+*:-]+")
# A term such as (1 + x | site). Its bracket follows no word, so it is no call.
_RANDOM_TERM = re.compile(r"(?P<before>^|[~+])\s*\((?P<effects>[\w\s+*:-]+)\|\|?\s*\w+\s*\)(?=\s*(?:[+-]|$))")


class StudyArguments(TypedDict, total=False):
    """The arguments of `Study` that a file can hold, as it should hold them. `Study` checks that it does."""

    truth: ModelArgument
    params: TrueValues | list[TrueValues]
    n: int | list[int]
    replicates: int
    seed: int
    models: dict[str, ModelArgument]
    se: str | list[str]
    levels: float | list[float]
    intervals: str | list[str]
    estimators: str | list[str]
    tests: dict[str, dict[str, str | float]]
    criteria: str | list[str]
    resamples: int
    formula: str
    covariates: CovariatesArgument | list[CovariatesArgument | None]
    fixed_covariates: bool
    draws: str
    estimands: dict[str, EstimandArgument]
    exposure: str
    offset: str
    groups: int | list[int]
    group_size: SizesArgument | list[SizesArgument]
    group_covariates: CovariatesArgument


def _parsed(path: str | os.PathLike[str]) -> dict[str, object]:
    """Return the file's top table, or raise `InputError` if it cannot be read as TOML."""
    try:
        text = decode(Path(path).read_bytes(), None)[0]
        return tomllib.loads(text.decode())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _require_table(value: object) -> Mapping[str, object]:
    """Return the table of the models or of some covariates, or raise `InputError` if it is not one."""
    if not isinstance(value, Mapping):
        raise InputError("covariates and models must be tables")
    return value


def _covariate_names(covariates: object) -> set[str]:
    """Return the names in a table of covariates, or in a list of such tables."""
    tables = covariates if isinstance(covariates, list) else [covariates]
    return {name for table in tables for name in _require_table(table)}


def _checked_formula(formula: object, covariates: set[str]) -> object:
    """Return a formula, or a table of them by point, or raise `InputError` unless it only joins covariates."""
    if isinstance(formula, Mapping):
        by_point = {}
        for key, text in formula.items():
            point = int(key) if key.isdigit() else key  # TOML's keys are always text
            by_point[point] = _checked_formula(text, covariates)
        return by_point
    unbracketed = _RANDOM_TERM.sub(r"\g<before>\g<effects>", formula) if isinstance(formula, str) else ""
    if not _PLAIN_FORMULA.fullmatch(unbracketed):
        raise InputError(
            f"the formula {formula!r} may only join covariates with +, -, * and :, since a design file runs no code; "
            "it may also have terms such as (1 + x | site)"
        )
    terms = unbracketed.rpartition("~")[2]
    for word in re.findall(r"\w+", terms):
        require_choice(f"covariate in {formula!r}:", word, [*sorted(covariates), "0", "1"])
    return formula


def _model_argument(where: str, table: object, covariates: set[str]) -> dict[str, object]:
    """Return the dict that `Study` takes for the table of one model or a joint one, which errors call `where`."""
    if not isinstance(table, Mapping):
        raise InputError(f'{where} must be a table, such as {{ base = "poisson", inflate = [0] }}')
    if table and all(isinstance(entry, Mapping) for entry in table.values()) and list(table) != ["inflation"]:
        return {name: _model_argument(f"{where}.{name}", entry, covariates) for name, entry in table.items()}
    for key in table:
        require_choice(f"key in {where}:", key, _MODEL_KEYS)
    base = table.get("base", "poisson")
    try:
        model = model_of(base, table.get("trials"), table.get("inflate"), table.get("modify"), table.get("support"))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    formulas = {key: _checked_formula(table[key], covariates) for key in _FORMULA_KEYS if key in table}
    others = {key: table[key] for key in (*OFFSET_KEYS, "quadrature") if key in table}
    return {"model": model, "method": table.get("method", "auto"), **formulas, **others}


def arguments_of(path: str | os.PathLike[str]) -> StudyArguments:
    """Return the arguments of `Study` that a design file holds, or raise `InputError` for a wrong key or formula."""
    design = _parsed(path)
    for key in design:
        require_choice("key", key, [*_REQUIRED_KEYS, *_OPTIONAL_KEYS])
    for key in _REQUIRED_KEYS:
        if key not in design:
            raise InputError(f"{path} lacks the key {key!r}")
    if "n" not in design and "groups" not in design:
        raise InputError(f"{path} lacks the key 'n'")
    if design.pop("format", FORMATS[-1]) not in FORMATS:
        raise InputError(f"{path} is not in design format {FORMATS[0]} to {FORMATS[-1]}, which this zkjax reads")
    covariates = _covariate_names(design.get("covariates", [])) | _covariate_names(design.get("group_covariates", []))
    models = _require_table(design.get("models", {}))
    if "formula" in design:
        _checked_formula(design["formula"], covariates)
    design["models"] = {name: _model_argument(f"models.{name}", table, covariates) for name, table in models.items()}
    design["truth"] = _model_argument("truth", design["truth"], covariates)
    return cast(StudyArguments, design)
