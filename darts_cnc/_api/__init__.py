"""What Darts and users expect of a model: arguments, backtests and explanations."""
