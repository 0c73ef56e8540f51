"""Count matrices, whose columns are datasets with the same rows.

`containers` takes the counts out of what holds them, `alignment` matches covariates to their rows, and `entry` makes
the batch.
"""
