"""A model that the user has passed, which forecasts what the default's effects leave."""
