"""The edge: `TimeSeries` to arrays and back, with alignment, gaps, identity and checks."""
