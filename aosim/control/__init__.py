"""The controllers as they run, and their design from open-loop spectra."""
