"""Universal kriging on plain tensors: covariance terms, the factorisation, the likelihood and the posterior.

Everything here is in the model's units. A *scaled row* `z` holds `d` inputs in the unit cube, then `m` fidelities, each
divided by its upper bound. `n` counts runs, `p` the trend's terms, and `b` a batch of hyperparameter vectors `theta`.
"""
