"""The spectral convolution and the FNO block built on it."""
