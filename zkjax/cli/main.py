"""The `zkjax` command. Heavy imports wait until a command runs, so that help appears at once."""

import gc
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option
from typer.models import OptionInfo

from zkjax import __version__
from zkjax.cli.flags import DataFlags, ModelFlags, ResultFlags
from zkjax.errors import InputError
from zkjax.studies.papers import PAPERS

# The exit codes.
OK = 0
FAILED = 1
BAD_INPUT = 2
SYSTEM_ERROR = 3
INTERRUPTED = 130

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _option(help: str, metavar: str) -> OptionInfo:
    """Return an option that takes a value, and whose help shows no default."""
    return Option(help=help, metavar=metavar, show_default=False)


File = Annotated[
    str,
    Argument(
        metavar="FILE",
        help="CSV, TSV, text, Excel, Parquet or Stata; - for standard input; or a bundled table such as sunburn.",
    ),
]
Column = Annotated[str | None, _option("The column of counts.", "NAME")]
Frequency = Annotated[str | None, _option("The column that says how often each row occurs.", "NAME")]
Layout = Annotated[
    str | None,
    _option("counts (one for each row), table (counts and frequencies) or frequencies (of 0, 1, 2, ...).", "KIND"),
]
Sheet = Annotated[str | None, _option("The sheet of a workbook.", "NAME")]
Encoding = Annotated[str | None, _option("Such as cp1250, if the guess is wrong.", "NAME")]
Delimiter = Annotated[str | None, _option("A character, or tab, space or none.", "CHAR")]
Decimal = Annotated[str | None, _option("The decimal mark: . or ,", "MARK")]
Replace = Annotated[list[str] | None, _option("Read a field as other text, as in -99=NA. May be repeated.", "OLD=NEW")]
Recode = Annotated[
    str | None, _option("Code bins by their lower end or their rank, instead of as intervals.", "lower|rank")
]
Formula = Annotated[str | None, _option("Covariates on the base, as in 'y ~ age + sex'. A formula is code.", "FORMULA")]
Exposure = Annotated[str | None, _option("The column of exposures.", "NAME")]
Offset = Annotated[str | None, _option("The column of offsets.", "NAME")]
Plot = Annotated[Path | None, _option("Save observed against expected frequencies (.png, .pdf, .svg).", "FILE")]
Json = Annotated[bool, Option("--json", help="Print JSON, and nothing else.")]
Replicates = Annotated[int | None, _option("Another number of replicates.", "N")]
Scheduler = Annotated[str | None, _option("Run on the Dask cluster at this address.", "ADDRESS")]
Out = Annotated[Path | None, _option("A folder to store the results in, and to resume from.", "DIR")]


def _show_version(wanted: bool) -> None:
    """Print the version and stop, if --version was given."""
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


def _use_cache() -> None:
    """Keep compiled kernels between commands. Each command calls this first, and then imports its own module."""
    from zkjax.runtime.cache import use_private_cache

    use_private_cache()


@app.command()
def fit(
    file: File,
    base: Annotated[
        str,
        Option(metavar="NAME", help="poisson, negbin, geometric, cmp, poisson_lindley, logseries or binomial."),
    ] = "poisson",
    inflate: Annotated[list[str] | None, _option("Counts with extra mass, as in 0,2 or 0-3.", "COUNTS")] = None,
    modify: Annotated[
        list[str] | None, _option("Counts whose mass may be negative; a hurdle in a regression.", "COUNTS")
    ] = None,
    support: Annotated[str | None, _option("Truncate the base, as in 0,7; or 1, for no upper end.", "LOW,HIGH")] = None,
    trials: Annotated[int | None, _option("For the binomial base.", "N")] = None,
    formula: Formula = None,
    inflation: Annotated[str | None, _option("Covariates on the masses, as in '~ age'.", "FORMULA")] = None,
    dispersion: Annotated[str | None, _option("Covariates on alpha or nu.", "FORMULA")] = None,
    exposure: Exposure = None,
    offset: Offset = None,
    by: Annotated[list[str] | None, _option("Fit each group of this column apart. May be repeated.", "NAME")] = None,
    method: Annotated[str, Option(metavar="NAME", help="auto, newton, em, lbfgs, moments or conditional.")] = "auto",
    se: Annotated[
        str | None,
        _option(
            "hessian, louis, expected, opg, sandwich, jackknife, bootstrap or nonparametric_bootstrap.",
            "NAME",
        ),
    ] = None,
    prior_sd: Annotated[float | None, _option("Penalise the coefficients by a normal prior, as in 2.5.", "SD")] = None,
    sampling_weights: Annotated[str | None, _option("The column of a survey's weights.", "NAME")] = None,
    cluster: Annotated[str | None, _option("The column of clusters, for sandwich errors.", "NAME")] = None,
    strata: Annotated[str | None, _option("The column of a survey's strata.", "NAME")] = None,
    exp: Annotated[bool, Option("--exp", help="Show coefficients as rate and odds ratios.")] = False,
    test: Annotated[
        list[str] | None, _option("Test a term, as in sex or pi_0:sex, or 'a = 2 * b'. May be repeated.", "HYPOTHESIS")
    ] = None,
    test_method: Annotated[str, Option(metavar="NAME", help="wald, lr or score.")] = "wald",
    effects: Annotated[bool, Option("--effects", help="Add average marginal effects on the mean.")] = False,
    effects_on: Annotated[str | None, _option("Effects on base_mean, pi_0, 'P(Y = 0)' or the like.", "WHICH")] = None,
    effects_at: Annotated[
        list[str] | None, _option("Effects at set values, as in age=30,60. May be repeated.", "NAME=VALUES")
    ] = None,
    effects_by: Annotated[
        list[str] | None, _option("Effects within each group of this column. May be repeated.", "NAME")
    ] = None,
    discrete: Annotated[bool, Option("--discrete", help="Effects of 0/1 columns as changes, not slopes.")] = False,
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
    zkjax fit survey.dta --formula "visits ~ age + sex" --sampling-weights w --cluster psu --exp --effects
    zkjax fit reads.parquet --inflate 0 --column reads --by gene --json
    """
    _use_cache()
    from zkjax.cli import fit as command

    model_flags = ModelFlags(base=base, trials=trials, inflate=inflate, modify=modify, support=support)
    data_flags = DataFlags(
        file=file,
        column=column,
        frequency=frequency,
        layout=layout,
        recode=recode,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        replace=replace,
        formula=formula,
        exposure=exposure,
        offset=offset,
        inflation=inflation,
        dispersion=dispersion,
        by=by,
        sampling_weights=sampling_weights,
        design=tuple(filter(None, (cluster, strata))),
        effects_by=effects_by,
    )
    result_flags = ResultFlags(
        se=se,
        cluster=cluster,
        strata=strata,
        exp=exp,
        test=test,
        test_method=test_method,
        effects=effects,
        effects_on=effects_on,
        effects_at=effects_at,
        effects_by=effects_by,
        discrete=discrete,
    )
    is_sound = command.run(
        model_flags, data_flags, result_flags, method=method, as_json=json, plot=plot, prior_sd=prior_sd
    )
    return OK if is_sound else FAILED


@app.command()
def compare(
    file: File,
    inflate: Annotated[
        list[str] | None,
        _option(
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
    _use_cache()
    from zkjax.cli import compare as command

    data_flags = DataFlags(
        file=file,
        column=column,
        frequency=frequency,
        layout=layout,
        recode=recode,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        replace=replace,
        formula=formula,
        exposure=exposure,
        offset=offset,
    )
    any_is_sound = command.run(data_flags, inflate=inflate, as_json=json, plot=plot)
    return OK if any_is_sound else FAILED


@app.command()
def study(
    design: Annotated[Path, Argument(metavar="DESIGN.toml", help="The design file.")],
    out: Out = None,
    replicates: Replicates = None,
    scheduler: Scheduler = None,
    export: Annotated[
        list[Path] | None, _option("Write the whole summary (.csv, .md, .tex). May be repeated.", "FILE")
    ] = None,
) -> int:
    """Run a Monte Carlo study. Running it again resumes it.

    \b
    zkjax study design.toml --out results --export table.tex
    """
    _use_cache()
    from zkjax.cli import study as command

    command.run(design, out=out, replicates=replicates, scheduler=scheduler, exports=export or [])
    return OK


@app.command()
def reproduce(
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
    _use_cache()
    from zkjax.cli import reproduce as command

    is_met = command.run(paper, replicates=replicates, seed=seed, real_data=real_data, out=out, scheduler=scheduler)
    return OK if is_met else FAILED


def _complain(kind: str, message: object) -> None:
    """Print an error or a warning to standard error, on one line and without control characters."""
    text = "".join(character if character.isprintable() else " " for character in str(message))
    print(f"zkjax: {kind}: {text}", file=sys.stderr)


def _show_warning(message: Warning | str, *_place: object, **_output: object) -> None:
    """Print a warning without the file and line that Python would add."""
    _complain("warning", message)


def _system_error_message(error: Exception) -> str:
    """Return the words for an error that is not the user's: the system's own, or else a way to its traceback."""
    if isinstance(error, OSError | MemoryError):
        return str(error) or "out of memory"
    return f"{error!r} (set ZKJAX_DEBUG=1 for the traceback)"


def run(arguments: list[str]) -> int:
    """Run the command with these arguments, and return its exit code. An error takes one line of standard error."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            command = typer.main.get_command(app)
            return command.main(arguments or ["--help"], "zkjax", standalone_mode=False) or OK
        except InputError as error:
            _complain("error", error)
            return BAD_INPUT
        except (KeyboardInterrupt, typer.Abort):
            return INTERRUPTED
        except BrokenPipeError:
            # The reader, such as `head`, has what it wants. Python's last flush must not meet the closed pipe.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return OK
        except Exception as error:
            if hasattr(error, "format_message"):  # the parser's complaint about the arguments
                _complain("error", error.format_message())
                return BAD_INPUT
            if os.environ.get("ZKJAX_DEBUG"):
                raise
            _complain("error", _system_error_message(error))
            return SYSTEM_ERROR


def main() -> None:
    """Run the command with this process's arguments, and exit with its code."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    # Importing and tracing make millions of objects that all stay alive, so collecting them is wasted time.
    gc.set_threshold(500_000, 20, 20)
    code = run(sys.argv[1:])
    gc.freeze()
    sys.exit(code)
