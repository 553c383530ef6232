"""The default model's dynamics: the forecast of what the effects leave, x = g(y) - effects.

    x[t + h] = autoregression[t + h] + Σ_k w_k(h) input_k[t, h]

Start at ``regression.py``. ``state.py`` filters a history, ``inputs.py`` makes the inputs from the
filter's state, and ``learning.py`` fits the autoregressions and the weights ``w``. Shapes are
written with n for series and T for steps. A *slot* is one series at one origin.
"""
