"""Monte Carlo studies.

`study.Study` checks its arguments into a `design.StudyDesign`, with a `scenario.Scenario` for each setting of the
truth. The `runner` cuts the replicates into `blocks`, has `simulation` compute each, and hands it to `storage`. A
user's functions run in `estimands` and `own`. A block's tallies, from `performance`, merge into a result of `results`.
"""
