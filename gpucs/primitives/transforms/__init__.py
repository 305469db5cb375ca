"""Fast transforms: Fourier, cosine, Walsh and wavelet."""
