"""Seasons, holidays and trading days as regressors that follow from the dates."""
