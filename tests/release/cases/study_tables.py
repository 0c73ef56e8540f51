"""The tables of a study for a paper, the filters of its summary, and its comparisons of methods."""

from pathlib import Path

import pandas as pd

from release.cases.common import error_of, new_axes, slow
from release.cases.studies import power_result


def case_filters():
    result = power_result()
    return [
        result.summary(
            scenario=1, n=60, model="zip", parameter="lam", measure="coverage", method="hessian", level=0.95
        ),
        result.summary(measure="bias", parameter="lam", pi_0=0.3, labelled=True, complete=True),
    ]


def case_measures_on_request():
    result = power_result()
    further = ["bias_eliminated_coverage", "power", "model_se", "relative_se_error", "rmse"]
    paired = ["bias_difference", "coverage_difference", "relative_mse", "relative_width", "relative_precision"]
    result.export("paired.csv", measure=paired, reference="zip", complete=True, labelled=True, pi_0=0.1)
    return [
        result.summary(measure=further, scenario=1, n=60, parameter="lam"),
        result.summary(measure=paired, scenario=1, n=60, reference="zip"),
        pd.read_csv("paired.csv"),
    ]


def case_tables():
    result = power_result()
    tables = [
        result.table("rejection"),
        result.table(measure=["bias", "coverage"], columns=["n", "model"], parameter="lam", pi_0=0.3),
        result.table("width", scenario=1, n=60, model="zip", method="hessian", level=0.95, complete=True),
        result.table("relative_mse", reference="zip", parameter="lam"),
    ]
    return [[table, repr(table)] for table in tables]


def case_writing_a_table():
    table = power_result().table("coverage", parameter="lam")
    table.to_latex(buf="table.tex", caption="Coverage", label="tab:coverage", escape=False)
    table.to_markdown(buf="table.md")
    table.to_csv(path_or_buf="table.csv", sep=";")
    return {
        "texts": [table.to_latex(), table.to_markdown(), table.to_csv(), "<table" in table._repr_html_()],
        "files": [Path(f"table.{ending}").read_text() for ending in ("tex", "md", "csv")],
    }


@slow
def case_plots():
    result = power_result()
    return {
        "against a parameter": result.plot(
            "bias_difference", new_axes(), x="pi_0", reference="zip", complete=True, parameter="lam", lam=2
        ),
        "facets": result.plot("bias", facet="pi_0", parameter="lam"),
        "power": result.plot_power("pi_0", facet="n", complete=True, lam=2),
        "zip": result.plot_zip("lam", new_axes(), n=60, model="zip", pi_0=0.3),
        "nested": result.plot_nested(measure="bias", ax=new_axes(), order=["n", "pi_0"], parameter="lam", lam=2),
        "one nested": result.plot_nested(
            "coverage_difference",
            reference="zip",
            complete=True,
            scenario=[0, 1],
            n=[40, 60],
            model="poisson",
            parameter="lam",
            method="hessian",
            level=0.95,
        ),
    }


def case_bad_input():
    return {
        "measure": error_of(lambda: power_result().table("accuracy")),
        "true parameter": error_of(lambda: power_result().summary(pi_1=0)),
    }
