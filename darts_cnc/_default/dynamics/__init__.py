"""The default model's dynamics: the forecast of what the effects leave, x = g(y) - effects.

    x[t + h] = autoregression[t + h] + Σ_k w_k(h) input_k[t, h]

Start at ``regression.py``. ``filter.py`` reads a history, ``inputs.py`` makes the inputs from the
filter's state, and ``learning.py`` fits the autoregressions and the weights ``w``.
"""
