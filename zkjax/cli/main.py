"""The `zkjax` command. Heavy imports wait until a command runs, so that help appears at once."""

import gc
import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from zkjax import __version__
from zkjax.cli import options
from zkjax.cli.flags import DataFlags, MatrixFlags, ModelFlags, ResultFlags
from zkjax.cli.options import option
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

    Exit codes: 0 done; 1 a fit failed, a paper's value was not met, or the doctor's answers differ; 2 bad input;
    3 a system error, such as a full disk; 130 interrupted.
    """


@app.command()
def fit(
    file: options.File,
    base: options.Base = "poisson",
    inflate: options.Inflate = None,
    modify: options.Modify = None,
    support: options.Support = None,
    trials: options.Trials = None,
    formula: options.Formula = None,
    inflation: options.Inflation = None,
    dispersion: options.Dispersion = None,
    exposure: options.Exposure = None,
    offset: options.Offset = None,
    by: Annotated[list[str] | None, option("Fit each group of this column apart. May be repeated.", "NAME")] = None,
    method: options.Method = "auto",
    se: options.Se = None,
    prior_sd: options.PriorSd = None,
    quadrature: options.Quadrature = None,
    sampling_weights: options.SamplingWeights = None,
    cluster: options.Cluster = None,
    strata: options.Strata = None,
    exp: Annotated[bool, Option("--exp", help="Show coefficients as rate and odds ratios.")] = False,
    test: options.Test = None,
    test_method: Annotated[str, Option(metavar="NAME", help="wald, lr or score.")] = "wald",
    effects: Annotated[bool, Option("--effects", help="Add average marginal effects on the mean.")] = False,
    effects_on: Annotated[str | None, option("Effects on base_mean, pi_0, 'P(Y = 0)' or the like.", "WHICH")] = None,
    effects_at: Annotated[
        list[str] | None, option("Effects at set values, as in age=30,60. May be repeated.", "NAME=VALUES")
    ] = None,
    effects_by: Annotated[
        list[str] | None, option("Effects within each group of this column. May be repeated.", "NAME")
    ] = None,
    discrete: Annotated[bool, Option("--discrete", help="Effects of 0/1 columns as changes, not slopes.")] = False,
    random_effects: Annotated[bool, Option("--random-effects", help="Add each group's predicted effects.")] = False,
    json: options.Json = False,
    plot: options.Plot = None,
    column: options.Column = None,
    frequency: options.Frequency = None,
    layout: options.Layout = None,
    recode: options.Recode = None,
    sheet: options.Sheet = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    replace: options.Replace = None,
    header: options.Header = None,
) -> int:
    """Fit one model to a file of counts, or of counts and their frequencies.

    \b
    zkjax fit counts.csv --inflate 0,2 --se louis
    zkjax fit visits.xlsx --base negbin --inflate 0 --formula "visits ~ age + sex"
    zkjax fit survey.dta --formula "visits ~ age + sex" --sampling-weights w --cluster psu --exp --effects
    zkjax fit trial.csv --formula "falls ~ trt + (1 | site)" --test sd:site --random-effects
    zkjax fit reads.parquet --inflate 0 --column reads --by gene --json
    """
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
        header=header,
        formula=formula,
        exposure=exposure,
        offset=offset,
        trials=model_flags.trials_column,
        inflation=inflation,
        dispersion=dispersion,
        by=by,
        sampling_weights=sampling_weights,
        design=tuple(filter(None, (cluster, strata))),
        quadrature=quadrature,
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
        random_effects=random_effects,
    )
    is_sound = command.run(
        model_flags, data_flags, result_flags, method=method, as_json=json, plot=plot, prior_sd=prior_sd
    )
    return OK if is_sound else FAILED


@app.command()
def fit_columns(
    file: Annotated[
        str, Argument(metavar="FILE", help="A matrix with a row for each sample: any file of fit, .mtx or .h5ad.")
    ],
    formula: Annotated[str | None, option("Covariates on the base, as in '~ condition + donor'.", "FORMULA")] = None,
    covariates: Annotated[
        str | None, option("A file with a row for each sample, unless FILE has them.", "FILE")
    ] = None,
    names: Annotated[
        Path | None, option("A file with a line for each column, which begins with its name.", "FILE")
    ] = None,
    transpose: Annotated[bool, Option("--transpose", help="FILE has a column for each sample.")] = False,
    exclude: Annotated[list[str] | None, option("A column that holds no counts. May be repeated.", "NAME")] = None,
    layer: Annotated[str | None, option("The layer of an .h5ad file that holds the counts, or raw.", "NAME")] = None,
    exposure: options.Exposure = None,
    total_exposure: Annotated[bool, Option("--total-exposure", help="Each sample's total is its exposure.")] = False,
    offset: options.Offset = None,
    base: options.Base = "negbin",
    inflate: options.Inflate = None,
    modify: options.Modify = None,
    support: options.Support = None,
    trials: options.Trials = None,
    inflation: options.Inflation = None,
    dispersion: options.Dispersion = None,
    method: options.Method = "auto",
    prior_sd: options.PriorSd = None,
    quadrature: options.Quadrature = None,
    se: options.Se = None,
    sampling_weights: options.SamplingWeights = None,
    cluster: options.Cluster = None,
    strata: options.Strata = None,
    test: options.Test = None,
    test_method: Annotated[
        str | None, option("lr, wald or score. The default is lr, or wald with a prior or a choice of errors.", "NAME")
    ] = None,
    test_inflation: Annotated[bool, Option("--test-inflation", help="Test each column for extra zeros.")] = False,
    out: Annotated[Path | None, option("Write the whole table (.csv, .md, .tex).", "FILE")] = None,
    out_random_effects: Annotated[
        Path | None, option("Write each group's predicted effects in each column (.csv, .md, .tex).", "FILE")
    ] = None,
    sheet: options.Sheet = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    replace: options.Replace = None,
    header: options.Header = None,
) -> int:
    """Fit a model to each column of a count matrix, and make a table of estimates and tests.

    \b
    zkjax fit-columns cells.h5ad --formula "~ condition + donor" --total-exposure --test condition --out table.csv
    zkjax fit-columns taxa.tsv --transpose --covariates samples.csv --formula "~ diet" --test diet
    """
    from zkjax.cli import columns as command

    model_flags = ModelFlags(base=base, trials=trials, inflate=inflate, modify=modify, support=support)
    data_flags = DataFlags(
        file=file,
        sheet=layer or sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        replace=replace,
        header=header,
        formula=formula,
        exposure=exposure,
        offset=offset,
        trials=model_flags.trials_column,
        inflation=inflation,
        dispersion=dispersion,
        sampling_weights=sampling_weights,
        design=tuple(filter(None, (cluster, strata))),
        quadrature=quadrature,
    )
    matrix_flags = MatrixFlags(
        covariates=covariates, names=names, transpose=transpose, exclude=exclude or [], total_exposure=total_exposure
    )
    needs_wald = se or cluster or strata or sampling_weights or prior_sd
    result_flags = ResultFlags(
        se=se, cluster=cluster, strata=strata, test=test, test_method=test_method or ("wald" if needs_wald else "lr")
    )
    has_estimates = command.run(
        model_flags,
        data_flags,
        matrix_flags,
        result_flags,
        method=method,
        prior_sd=prior_sd,
        test_inflation=test_inflation,
        out=out,
        out_random_effects=out_random_effects,
    )
    return OK if has_estimates else FAILED


@app.command()
def compare(
    file: options.File,
    inflate: Annotated[
        list[str] | None,
        option(
            "The points of the doubly inflated candidates; by default 0 and the count that fits worst.",
            "COUNTS",
        ),
    ] = None,
    formula: options.Formula = None,
    exposure: options.Exposure = None,
    offset: options.Offset = None,
    quadrature: options.Quadrature = None,
    json: options.Json = False,
    plot: options.Plot = None,
    column: options.Column = None,
    frequency: options.Frequency = None,
    layout: options.Layout = None,
    recode: options.Recode = None,
    sheet: options.Sheet = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    replace: options.Replace = None,
    header: options.Header = None,
) -> int:
    """Fit the usual candidates to a file, and rank them by AIC.

    \b
    zkjax compare counts.csv --plot fits.png
    """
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
        header=header,
        formula=formula,
        exposure=exposure,
        offset=offset,
        quadrature=quadrature,
    )
    any_is_sound = command.run(data_flags, inflate=inflate, as_json=json, plot=plot)
    return OK if any_is_sound else FAILED


@app.command()
def study(
    design: Annotated[Path, Argument(metavar="DESIGN.toml", help="The design file.")],
    out: options.Out = None,
    replicates: options.Replicates = None,
    scheduler: options.Scheduler = None,
    export: Annotated[
        list[Path] | None, option("Write the whole summary (.csv, .md, .tex). May be repeated.", "FILE")
    ] = None,
) -> int:
    """Run a Monte Carlo study. Running it again resumes it.

    \b
    zkjax study design.toml --out results --export table.tex
    """
    from zkjax.cli import study as command

    command.run(design, out=out, replicates=replicates, scheduler=scheduler, exports=export or [])
    return OK


@app.command()
def reproduce(
    paper: Annotated[str, Argument(metavar="PAPER", help=f"One of {', '.join(PAPERS)}.")],
    replicates: options.Replicates = None,
    seed: Annotated[int, Option(metavar="N", help="The seed of the studies.")] = 0,
    real_data: Annotated[bool, Option("--real-data", help="For arora-chaganty-2023, add Tables 10 to 13.")] = False,
    out: options.Out = None,
    scheduler: options.Scheduler = None,
    draws: Annotated[
        str | None, option("numpy or device. By default, that of the folder, or else the faster.", "HOW")
    ] = None,
) -> int:
    """Recompute a paper's tables, and show each value beside the printed one.

    \b
    zkjax reproduce arora-chaganty-2023
    zkjax reproduce xavier-et-al --replicates 200
    """
    from zkjax.cli import reproduce as command

    is_met = command.run(
        paper, replicates=replicates, seed=seed, real_data=real_data, out=out, scheduler=scheduler, draws=draws
    )
    return OK if is_met else FAILED


@app.command()
def doctor() -> int:
    """Name the devices and versions, check a few batches against the CPU's answers, and print both speeds."""
    from zkjax.cli import doctor as command

    return OK if command.run() else FAILED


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
    if not (sys.stderr and sys.stderr.isatty()):
        # Like a progress bar, the notice of a long wait is for a terminal. A script reads this stream for errors.
        logging.getLogger("zkjax").setLevel(logging.ERROR)
    # Importing and tracing make millions of objects that all stay alive, so collecting them is wasted time.
    gc.set_threshold(1_500_000, 20, 20)
    code = run(sys.argv[1:])
    gc.freeze()
    sys.exit(code)
