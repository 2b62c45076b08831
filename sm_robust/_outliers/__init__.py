"""The stepwise search over intervention dummies, for the start and for the report."""
