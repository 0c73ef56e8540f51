"""Inference on a joint model of several counts."""
