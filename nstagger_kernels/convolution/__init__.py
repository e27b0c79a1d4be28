"""The 3x3 and 3x3x3 convolution of narrow U-Nets."""
