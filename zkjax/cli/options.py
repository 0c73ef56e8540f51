"""The flags that several commands have, with their help."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option
from typer.models import OptionInfo


def option(help: str, metavar: str) -> OptionInfo:
    """Return an option that takes a value, and whose help shows no default."""
    return Option(help=help, metavar=metavar, show_default=False)


File = Annotated[
    str,
    Argument(
        metavar="FILE",
        help="Text, Excel, Parquet, Feather, Stata, SPSS, SAS or R; - for standard input; or a table such as sunburn.",
    ),
]
Column = Annotated[str | None, option("The column of counts.", "NAME")]
Frequency = Annotated[str | None, option("The column that says how often each row occurs.", "NAME")]
Layout = Annotated[
    str | None,
    option("counts (one for each row), table (counts and frequencies) or frequencies (of 0, 1, 2, ...).", "KIND"),
]
Sheet = Annotated[str | None, option("The sheet of a workbook, or the object in an R workspace.", "NAME")]
Encoding = Annotated[str | None, option("Such as cp1250, if the guess is wrong.", "NAME")]
Delimiter = Annotated[str | None, option("A character, or tab, space or none.", "CHAR")]
Decimal = Annotated[str | None, option("The decimal mark: . or ,", "MARK")]
Replace = Annotated[list[str] | None, option("Read a field as other text, as in -99=NA. May be repeated.", "OLD=NEW")]
Header = Annotated[
    bool | None, Option("--header/--no-header", help="Whether the first row names the columns.", show_default=False)
]
Recode = Annotated[
    str | None, option("Code bins by their lower end or their rank, instead of as intervals.", "lower|rank")
]
Formula = Annotated[
    str | None, option("Covariates on the base, as in 'y ~ age + (1 | site)'. A formula is code.", "FORMULA")
]
Exposure = Annotated[str | None, option("The column of exposures.", "NAME")]
Offset = Annotated[str | None, option("The column of offsets.", "NAME")]
Plot = Annotated[Path | None, option("Save observed against expected frequencies (.png, .pdf, .svg).", "FILE")]
Json = Annotated[bool, Option("--json", help="Print JSON, and nothing else.")]
Replicates = Annotated[int | None, option("Another number of replicates.", "N")]
Scheduler = Annotated[str | None, option("Run on the Dask cluster at this address.", "ADDRESS")]
Out = Annotated[Path | None, option("A folder to store the results in, and to resume from.", "DIR")]
Base = Annotated[
    str,
    Option(
        metavar="NAME",
        help="poisson, negbin, negbin1, genpoisson, geometric, cmp, cmp_mean, poisson_lindley, logseries or binomial.",
    ),
]
Inflate = Annotated[list[str] | None, option("Counts with extra mass, as in 0,2 or 0-3.", "COUNTS")]
Modify = Annotated[list[str] | None, option("Counts whose mass may be negative; a hurdle in a regression.", "COUNTS")]
Support = Annotated[str | None, option("Truncate the base, as in 0,7; or 1, for no upper end.", "LOW,HIGH")]
Trials = Annotated[str | None, option("For the binomial base: a number, or the column with each row's.", "N|COLUMN")]
Inflation = Annotated[str | None, option("Covariates on the masses, as in '~ age'.", "FORMULA")]
Dispersion = Annotated[str | None, option("Covariates on alpha or nu.", "FORMULA")]
Method = Annotated[str, Option(metavar="NAME", help="auto, newton, em, lbfgs, moments or conditional.")]
Se = Annotated[
    str | None,
    option(
        "hessian, louis, expected, opg, sandwich, jackknife, bootstrap or nonparametric_bootstrap.",
        "NAME",
    ),
]
PriorSd = Annotated[float | None, option("Penalise the coefficients by a normal prior, as in 2.5.", "SD")]
Quadrature = Annotated[
    int | None, option("The nodes for each random effect; 1 is Laplace's method. By default, enough.", "N")
]
SamplingWeights = Annotated[str | None, option("The column of a survey's weights.", "NAME")]
Cluster = Annotated[str | None, option("The column of clusters, for sandwich errors.", "NAME")]
Strata = Annotated[str | None, option("The column of a survey's strata.", "NAME")]
Test = Annotated[
    list[str] | None, option("Test a term, as in sex or pi_0:sex, or 'a = 2 * b'. May be repeated.", "HYPOTHESIS")
]
