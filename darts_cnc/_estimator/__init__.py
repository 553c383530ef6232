"""The default model as a whole: an adjustment, dynamics and an error model, put together.

``equation.py`` holds the fitted model, ``fitting.py`` fits it, and ``explaining.py`` takes its
forecasts apart again.
"""
