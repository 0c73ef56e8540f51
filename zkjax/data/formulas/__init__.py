"""Designs from formulas.

A formula's *terms* are products of *factors*. A factor is a column's name or a piece of code, such as `np.log(age)`,
and its *variables* are the frame's columns that it reads. zkjax evaluates the factors, and formulaic expands the terms
and codes the categories.
"""
