"""The GPU as a device, through CuPy and the CUDA source in `kernels/`."""
