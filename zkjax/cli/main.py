"""The `zkjax` command. Heavy imports wait until a command runs, so that help appears at once."""

import gc
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from zkjax import __version__
from zkjax.errors import InputError
from zkjax.studies.papers import PAPERS

OK, FAILED, BAD_INPUT, SYSTEM_ERROR, INTERRUPTED = 0, 1, 2, 3, 130

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _text(help: str, metavar: str) -> Any:
    return Option(help=help, metavar=metavar, show_default=False)


File = Annotated[
    str,
    Argument(
        metavar="FILE",
        help="CSV, TSV, text, Excel, Parquet or Stata; - for standard input; or a bundled table such as sunburn.",
    ),
]
Column = Annotated[str | None, _text("The column of counts.", "NAME")]
Frequency = Annotated[str | None, _text("The column that says how often each row occurs.", "NAME")]
Layout = Annotated[
    str | None,
    _text("counts (one for each row), table (counts and frequencies) or frequencies (of 0, 1, 2, ...).", "KIND"),
]
Sheet = Annotated[str | None, _text("The sheet of a workbook.", "NAME")]
Encoding = Annotated[str | None, _text("Such as cp1250, if the guess is wrong.", "NAME")]
Delimiter = Annotated[str | None, _text("A character, or tab, space or none.", "CHAR")]
Decimal = Annotated[str | None, _text("The decimal mark: . or ,", "MARK")]
Replace = Annotated[list[str] | None, _text("Read a field as other text, as in -99=NA. May be repeated.", "OLD=NEW")]
Recode = Annotated[
    str | None, _text("Code bins by their lower end or their rank, instead of as intervals.", "lower|rank")
]
Formula = Annotated[str | None, _text("Covariates on the base, as in 'y ~ age + sex'. A formula is code.", "FORMULA")]
Exposure = Annotated[str | None, _text("The column of exposures.", "NAME")]
Offset = Annotated[str | None, _text("The column of offsets.", "NAME")]
Plot = Annotated[Path | None, _text("Save observed against expected frequencies (.png, .pdf, .svg).", "FILE")]
Json = Annotated[bool, Option("--json", help="Print JSON, and nothing else.")]
Replicates = Annotated[int | None, _text("Another number of replicates.", "N")]
Scheduler = Annotated[str | None, _text("Run on the Dask cluster at this address.", "ADDRESS")]
Out = Annotated[Path | None, _text("A folder to store the results in, and to resume from.", "DIR")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"zkjax {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Fit inflated, deflated and truncated count models, and run Monte Carlo studies of them.

    \b
    zkjax fit sunburn --inflate 0,1
    zkjax compare counts.xlsx --plot fits.png
    zkjax reproduce arora-chaganty-2023

    Exit codes: 0 done; 1 a fit failed, or a paper's value was not met; 2 bad input; 3 a system error, such as a
    full disk; 130 interrupted.
    """


def _dispatch(module: str, context: typer.Context) -> int:
    from importlib import import_module
    from types import SimpleNamespace

    from zkjax.runtime.cache import use_private_cache

    use_private_cache()
    succeeded = import_module(f"zkjax.cli.{module}").run(SimpleNamespace(**context.params))
    return OK if succeeded else FAILED


@app.command()
def fit(
    context: typer.Context,
    file: File,
    base: Annotated[
        str,
        Option(metavar="NAME", help="poisson, negbin, geometric, cmp, poisson_lindley, logseries or binomial."),
    ] = "poisson",
    inflate: Annotated[list[str] | None, _text("Counts with extra mass, as in 0,2 or 0-3.", "COUNTS")] = None,
    modify: Annotated[
        list[str] | None, _text("Counts whose mass may be negative; a hurdle in a regression.", "COUNTS")
    ] = None,
    support: Annotated[str | None, _text("Truncate the base, as in 0,7; or 1, for no upper end.", "LOW,HIGH")] = None,
    trials: Annotated[int | None, _text("For the binomial base.", "N")] = None,
    formula: Formula = None,
    inflation: Annotated[str | None, _text("Covariates on the masses, as in '~ age'.", "FORMULA")] = None,
    dispersion: Annotated[str | None, _text("Covariates on alpha or nu.", "FORMULA")] = None,
    exposure: Exposure = None,
    offset: Offset = None,
    by: Annotated[list[str] | None, _text("Fit each group of this column apart. May be repeated.", "NAME")] = None,
    method: Annotated[str, Option(metavar="NAME", help="auto, newton, em, lbfgs, moments or conditional.")] = "auto",
    se: Annotated[
        str | None,
        _text(
            "hessian, louis, expected, opg, sandwich, jackknife, bootstrap or nonparametric_bootstrap.",
            "NAME",
        ),
    ] = None,
    json: Json = False,
    plot: Plot = None,
    column: Column = None,
    frequency: Frequency = None,
    layout: Layout = None,
    recode: Recode = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    replace: Replace = None,
) -> int:
    """Fit one model to a file of counts, or of counts and their frequencies.

    \b
    zkjax fit counts.csv --inflate 0,2 --se louis
    zkjax fit visits.xlsx --base negbin --inflate 0 --formula "visits ~ age + sex"
    zkjax fit reads.parquet --inflate 0 --column reads --by gene --json
    """
    return _dispatch("fit", context)


@app.command()
def compare(
    context: typer.Context,
    file: File,
    inflate: Annotated[
        list[str] | None,
        _text(
            "The points of the doubly inflated candidates; by default 0 and the count that fits worst.",
            "COUNTS",
        ),
    ] = None,
    formula: Formula = None,
    exposure: Exposure = None,
    offset: Offset = None,
    json: Json = False,
    plot: Plot = None,
    column: Column = None,
    frequency: Frequency = None,
    layout: Layout = None,
    recode: Recode = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    replace: Replace = None,
) -> int:
    """Fit the usual candidates to a file, and rank them by AIC.

    \b
    zkjax compare counts.csv --plot fits.png
    """
    return _dispatch("compare", context)


@app.command()
def study(
    context: typer.Context,
    design: Annotated[Path, Argument(metavar="DESIGN.toml", help="The design file.")],
    out: Out = None,
    replicates: Replicates = None,
    scheduler: Scheduler = None,
    export: Annotated[
        list[Path] | None, _text("Write the whole summary (.csv, .md, .tex). May be repeated.", "FILE")
    ] = None,
) -> int:
    """Run a Monte Carlo study. Running it again resumes it.

    \b
    zkjax study design.toml --out results --export table.tex
    """
    return _dispatch("study", context)


@app.command()
def reproduce(
    context: typer.Context,
    paper: Annotated[str, Argument(metavar="PAPER", help=f"One of {', '.join(PAPERS)}.")],
    replicates: Replicates = None,
    seed: Annotated[int, Option(metavar="N", help="The seed of the studies.")] = 0,
    real_data: Annotated[bool, Option("--real-data", help="For arora-chaganty-2023, add Tables 10 to 13.")] = False,
    out: Out = None,
    scheduler: Scheduler = None,
) -> int:
    """Recompute a paper's tables, and show each value beside the printed one.

    \b
    zkjax reproduce arora-chaganty-2023
    zkjax reproduce xavier-et-al --replicates 200
    """
    return _dispatch("reproduce", context)


def _complain(kind: str, message: Any) -> None:
    text = "".join(c if c.isprintable() else " " for c in str(message))
    print(f"zkjax: {kind}: {text}", file=sys.stderr)


def run(arguments: list[str]) -> int:
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
        try:
            return typer.main.get_command(app).main(arguments or ["--help"], "zkjax", standalone_mode=False) or OK
        except InputError as error:
            _complain("error", error)
            return BAD_INPUT
        except (KeyboardInterrupt, typer.Abort):
            return INTERRUPTED
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return OK
        except Exception as error:
            if hasattr(error, "format_message"):
                _complain("error", error.format_message())
                return BAD_INPUT
            if os.environ.get("ZKJAX_DEBUG"):
                raise
            expected = isinstance(error, OSError | MemoryError)
            _complain(
                "error",
                (str(error) or "out of memory") if expected else f"{error!r} (set ZKJAX_DEBUG=1 for the traceback)",
            )
            return SYSTEM_ERROR


def main() -> None:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    # Importing and tracing make millions of objects that all stay alive, so collecting them is wasted time.
    gc.set_threshold(500_000, 20, 20)
    code = run(sys.argv[1:])
    gc.freeze()
    sys.exit(code)
