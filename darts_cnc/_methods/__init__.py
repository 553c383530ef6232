"""What Darts expects of a model: predict, backtests and grid search."""
