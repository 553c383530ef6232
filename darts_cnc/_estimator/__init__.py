"""The default estimator, on arrays. Start at ``equation.py``."""
