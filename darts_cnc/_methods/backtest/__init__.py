"""Joint historical forecasts: which windows to forecast, and forecasting them."""
