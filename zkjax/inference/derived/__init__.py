"""Inference on quantities that follow from a fitted distribution, such as a mean or a ratio of means."""
