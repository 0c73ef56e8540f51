"""A TOML design file, as the arguments of `Study`. It is data: its formulas can only combine covariates."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from zkjax.data.files.decoding import decode
from zkjax.distributions.plain_model import model_of
from zkjax.errors import InputError, require_choice

FORMAT = 1
_REQUIRED = ("truth", "params", "n")
_OPTIONAL = (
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
)
_FORMULAS = ("formula", "inflation", "dispersion")
_MODEL_KEYS = ("base", "trials", "inflate", "modify", "support", "method", *_FORMULAS)


def _safe(text: Any, covariates: set[str]) -> Any:
    if isinstance(text, Mapping):
        return {int(k) if k.isdigit() else k: _safe(value, covariates) for k, value in text.items()}
    if not isinstance(text, str) or not re.fullmatch(r"\s*(?:\w+\s*)?~[\w\s+*:-]+|[\w\s+*:-]+", text):
        raise InputError(
            f"the formula {text!r} may only join covariates with +, -, * and :, since a design file runs no code"
        )
    for word in re.findall(r"\w+", text.rpartition("~")[2]):
        require_choice(f"covariate in {text!r}:", word, [*sorted(covariates), "0", "1"])
    return text


def _specification(where: str, table: Any, covariates: set[str]) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f'{where} must be a table, such as {{ base = "poisson", inflate = [0] }}')
    for key in table:
        require_choice(f"key in {where}:", key, _MODEL_KEYS)
    try:
        model = model_of(table.get("base", "poisson"), *(table.get(key) for key in _MODEL_KEYS[1:5]))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    formulas = {key: _safe(table[key], covariates) for key in _FORMULAS if key in table}
    return {"model": model, "method": table.get("method", "auto"), **formulas}


def arguments_of(path: Any) -> dict[str, Any]:
    try:
        design = tomllib.loads(decode(Path(path).read_bytes(), None)[0])
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    for key in design:
        require_choice("key", key, [*_REQUIRED, *_OPTIONAL])
    for key in _REQUIRED:
        if key not in design:
            raise InputError(f"{path} lacks the key {key!r}")
    if design.pop("format", FORMAT) != FORMAT:
        raise InputError(f"{path} is not in design format {FORMAT}, the one this zkjax reads")
    grids = design.get("covariates", [])
    grids = grids if isinstance(grids, list) else [grids]
    if not all(isinstance(table, Mapping) for table in [*grids, design.get("models", {})]):
        raise InputError("covariates and models must be tables")
    covariates = {name for grid in grids for name in grid}
    if "formula" in design:
        _safe(design["formula"], covariates)
    models = {
        name: _specification(f"models.{name}", table, covariates) for name, table in design.get("models", {}).items()
    }
    return design | {"truth": _specification("truth", design["truth"], covariates), "models": models}
