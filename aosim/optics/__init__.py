"""Pupil, modes, mirror, sensor and science camera."""
