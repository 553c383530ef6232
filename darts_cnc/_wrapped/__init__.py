"""Any Darts model as a stage, or as the other model of a blend. Start at ``stage.py``."""
