"""The CPU's versions of the kernels that `aosim.backends.device` describes.

They release the GIL, and a frame's result never depends on its batch.
"""
