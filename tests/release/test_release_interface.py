"""Every call that release 0.2.0 accepts is still accepted, and the cases make each of them."""

import ast
import re
from operator import attrgetter
from pathlib import Path

import pytest

import zkjax as zk
from release.cases import TOPICS
from release.interface import EXAMPLES, flags_of, parameters_of
from release.results import recorded

pytestmark = pytest.mark.xdist_group("release_tables")

INTERFACE = recorded("interface")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")

# Classes share the names of members, so each class is looked for only in the topics that are about it.
TOPICS_OF_CLASS = {
    **dict.fromkeys(["Base", "Binomial", "PowerSeries", "Parameter", "Model"], ("models",)),
    **dict.fromkeys(["TestResult", "Selection", "LouisMatrices"], ("inference",)),
    **dict.fromkeys(["Study", "SampleSize"], ("studies", "own_methods")),
    "StudyResult": ("studies", "study_tables"),
    "WideTable": ("study_tables",),
    "ModelView": ("own_methods",),
    "Table": ("tables",),
    "Solved": ("fits",),
    "Fit": ("fits", "inference", "regression", "effects", "mixed"),
    "BatchFit": ("batches", "columns"),
    "JointFit": ("joint",),
    "JointBatchFit": ("joint_batches",),
}


def broken_calls(function, released):
    """Return the names of the parameters whose place, kind or default would break a call of release 0.2.0."""
    current = parameters_of(function)
    by_name = {parameter["name"]: parameter for parameter in current}
    takes_any_keyword = any(parameter["kind"] == "VAR_KEYWORD" for parameter in current)
    broken = []
    for position, parameter in enumerate(released):
        name = parameter["name"]
        if parameter["kind"] in POSITIONAL:
            accepted = current[position : position + 1] == [parameter]
        elif parameter["kind"] == "VAR_KEYWORD":
            accepted = takes_any_keyword
        else:
            accepted = by_name.get(name) == parameter
        if not accepted:
            broken.append(name)
    released_names = [parameter["name"] for parameter in released]
    for name, parameter in by_name.items():
        is_required = "default" not in parameter and not parameter["kind"].startswith("VAR_")
        if is_required and name not in released_names:
            broken.append(name)
    return broken


def test_names():
    assert set(INTERFACE["names"]) <= set(zk.__all__)
    assert [name for name in INTERFACE["names"] if not hasattr(zk, name)] == []


@pytest.mark.parametrize("name", INTERFACE["functions"])
def test_signatures(name):
    assert broken_calls(attrgetter(name)(zk), INTERFACE["functions"][name]) == []


@pytest.mark.parametrize("name", INTERFACE["classes"])
def test_members(name):
    instance = EXAMPLES[name]()
    released = INTERFACE["classes"][name]
    assert type(instance).__name__ == name
    assert [attribute for attribute in released["attributes"] if not hasattr(instance, attribute)] == []
    for method, parameters in released["methods"].items():
        assert broken_calls(getattr(instance, method), parameters) == [], method


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_flags(command):
    assert set(INTERFACE["flags"][command]) <= set(flags_of(command))


def test_a_changed_signature_is_noticed():
    released = parameters_of(lambda data, level=0.95, *, se=None, **values: None)
    assert broken_calls(lambda data, level=0.95, *, se=None, added=1, **others: None, released) == []
    assert broken_calls(lambda data, level=0.9, *, se=None, **values: None, released) == ["level"]
    assert broken_calls(lambda data, level=0.95, **values: None, released) == ["se"]
    assert broken_calls(lambda data, *, level=0.95, se=None, added: None, released) == ["level", "values", "added"]


def nodes_of(topics, kind):
    """Return the syntax nodes of one kind in the cases of some topics."""
    sources = [(Path(__file__).parent / "cases" / f"{topic}.py").read_text("utf-8") for topic in topics]
    return [node for source in sources for node in ast.walk(ast.parse(source)) if isinstance(node, kind)]


def unused_arguments(calls, parameters):
    """Return the names of the parameters that none of the calls passes."""
    used = {keyword.arg for call in calls for keyword in call.keywords}
    most_positional = max(len(call.args) for call in calls)
    used |= {parameter["name"] for parameter in parameters[:most_positional]}
    if used - {None} - {parameter["name"] for parameter in parameters}:  # any other keyword goes to `**keywords`
        used |= {parameter["name"] for parameter in parameters if parameter["kind"] == "VAR_KEYWORD"}
    return [parameter["name"] for parameter in parameters if parameter["name"] not in used]


def test_the_cases_use_every_name_and_argument():
    used = {ast.unparse(node) for node in nodes_of(TOPICS, ast.Attribute)}
    assert [name for name in INTERFACE["names"] if f"zk.{name}" not in used] == []
    all_calls = nodes_of(TOPICS, ast.Call)
    for name, parameters in INTERFACE["functions"].items():
        calls = [call for call in all_calls if ast.unparse(call.func) == f"zk.{name}"]
        if name != "Base":  # it is subclassed, not called
            assert calls, name
            assert unused_arguments(calls, parameters) == [], name


@pytest.mark.parametrize("name", INTERFACE["classes"])
def test_the_cases_use_every_member(name):
    released = INTERFACE["classes"][name]
    used = {node.attr for node in nodes_of(TOPICS_OF_CLASS[name], ast.Attribute)}
    assert [attribute for attribute in released["attributes"] if attribute not in used] == []
    method_calls = [call for call in nodes_of(TOPICS_OF_CLASS[name], ast.Call) if isinstance(call.func, ast.Attribute)]
    for method, parameters in released["methods"].items():
        calls = [call for call in method_calls if call.func.attr == method]
        if not method.startswith("__"):  # these are used by syntax, as in batch[0]
            assert calls, method
            assert unused_arguments(calls, parameters) == [], method


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_the_cases_use_every_flag(command):
    used = {"-h", "--help"} if command else set()  # `flags_of` asks each command for its help
    for call in nodes_of(["command_line", "columns", "annotated_data"], ast.Call):
        if ast.unparse(call.func) in ("command", "as_json", "ranking", "table_of"):
            line = re.sub(r"^f?'|'$", "", ast.unparse(call.args[0]))
            if line.startswith(f"{command} " if command else "-"):
                used |= set(re.findall(r"(?<!\S)--?[a-z][\w-]*", line))
    assert [flag for flag in INTERFACE["flags"][command] if flag not in used] == []
