"""The devices: the `Device` protocol, and its kernels for the CPU and the GPU."""
