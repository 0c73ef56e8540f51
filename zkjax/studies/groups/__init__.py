"""Grouped designs: the groups of a scenario, and the methods that their random effects rule out."""
