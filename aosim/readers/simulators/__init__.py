"""Converts the parameter files of other simulators. They are parsed, and never evaluated."""
