"""All that the default model takes out of a series before its dynamics, and puts back after.

    g(y[t]) = effects[t] + trend[t] + drift[t] + level[t - 1] + remainder[t]

Start at ``adjustment.py``. Shapes are written with n for series and T for steps.
"""
