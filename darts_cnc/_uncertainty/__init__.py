"""How far values stray from their forecast: as quantiles, and as sample paths."""
