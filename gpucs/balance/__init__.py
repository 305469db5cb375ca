"""Balancing the misfit against the prior by many runs of the driver.

`pareto` serves `sigma=`, `selection` serves `lam="auto"`, and `bregman` serves Ax = b.
"""
