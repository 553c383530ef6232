"""From the arguments of `CnCModel` to the plan that the driver runs. Start at ``spec.py``."""
