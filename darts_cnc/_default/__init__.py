"""The default model. Start at ``model.py``, which has its four functions.

    x = g(y) - effects
    x[t + h] = autoregression[t + h] + Σ_k w_k(h) input_k[t, h]

Shapes are written with n for series and T for steps. A *slot* is one series at one origin.
"""
