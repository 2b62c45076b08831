"""The automatic choice of a seasonal ARIMA model."""
