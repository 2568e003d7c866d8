"""Turbulence profiles, endless phase screens, and the wind that moves them."""
