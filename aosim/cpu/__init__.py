"""Compiled CPU kernels. They release the GIL, and a frame's result never depends on its batch."""
