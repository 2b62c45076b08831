"""What robust models add to statsmodels' results."""
