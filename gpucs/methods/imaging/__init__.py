"""Methods for `tv` and `analysis`."""
