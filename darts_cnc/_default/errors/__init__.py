"""How far values stray from their forecast: as quantiles, and as sample paths.

Start at ``model.py``. ``fitting.py`` measures each series' errors in its own history, and corrects
them by the panel's held-out forecasts.
"""
