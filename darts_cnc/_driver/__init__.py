"""The paper's three stages, and the one forecast path. Start at ``fitting.py``.

The driver knows a model only as a `Stage`, which ``stage.py`` defines.
"""
