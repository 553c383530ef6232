"""From the arguments of `CnCModel` to the plan that the pipeline runs."""
