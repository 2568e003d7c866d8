"""Turns a scenario into stages, runs its cases and realizations, and gathers results."""
