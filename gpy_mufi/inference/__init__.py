"""Bayesian inference for the recommended model: from runs to a few weighted hyperparameter samples.

A fit goes through `outliers`, which calls `search` for the covariance's structure and the posterior modes. `search`
ends with the test in `divergence`. Then `averaging` places the samples, and `calibration` scales their variances.

Each decision is logged with its evidence at the level INFO, and each trial at DEBUG, under `gpy_mufi.inference`. The
runs are sorted here, so an outlier is named by its output.
"""
