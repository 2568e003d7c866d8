"""Streaming statistics of time series. It knows nothing of adaptive optics."""
