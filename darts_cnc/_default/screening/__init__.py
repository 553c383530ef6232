"""Which values are evidence about a series, and which are set aside. Start at ``screen.py``."""
