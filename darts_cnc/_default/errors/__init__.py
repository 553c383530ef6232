"""How far values stray from their forecast: as quantiles, and as sample paths.

Start at ``error_model.py``. Each series' errors are measured in its own history, in
``measuring.py``, and the panel's held-out forecasts correct them, in ``calibrating.py``.
"""
