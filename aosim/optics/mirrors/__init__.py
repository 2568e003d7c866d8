"""Deformable mirrors (DMs) and their modes."""
