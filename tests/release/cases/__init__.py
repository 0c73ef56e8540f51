"""The cases, by topic. A case is a function named `case_...` that uses only the public interface."""

from importlib import import_module

TOPICS = (
    "models",
    "tables",
    "fits",
    "inference",
    "batches",
    "regression",
    "effects",
    "columns",
    "annotated_data",
    "mixed",
    "joint",
    "joint_batches",
    "studies",
    "study_tables",
    "own_methods",
    "device_draws",
    "designs",
    "command_line",
)


def cases_of(topic):
    """Return the cases of a topic by name, in the order of their file."""
    members = vars(import_module(f"{__name__}.{topic}"))
    return {name.removeprefix("case_"): case for name, case in members.items() if name.startswith("case_")}
