"""Methods for the lasso."""
