"""The default dynamics: a shrunk vector autoregression per cluster. Start at ``fitting.py``."""
