"""Forecasts of held-out data, and the settings that they choose. Start at ``holdout.py``."""
