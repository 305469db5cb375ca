"""`sigma=` and `lam="auto"`, which run the driver many times."""
