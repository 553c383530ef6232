"""Stage 2: partitions of the series. Arrays only."""
