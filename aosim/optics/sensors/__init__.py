"""Wavefront sensors (WFSs) and their calibration."""
