"""The array namespace, devices and transfers: the only code that names CuPy or PyTorch."""
