"""The semi-analytic model. Spatial frequencies are in cycles per pupil, and paths in metres."""
