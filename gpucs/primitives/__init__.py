"""The hot loops. Each function runs its Numba loop or its CUDA kernel, by where its arrays live.

Arrays are C-contiguous and share one element type. Sums are taken in double precision and stay
on the device.
"""
