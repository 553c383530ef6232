"""All that the default model takes out of a series before its dynamics, and puts back after.

    x[t] = g(y[t]) - effects[t]

Start at ``adjustment.py``.
"""
