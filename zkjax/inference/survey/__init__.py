"""Inference for samples with weights, clusters or strata, by linearisation (Binder 1983)."""
