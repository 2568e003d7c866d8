"""Reads, checks and resolves input; the only place that knows units and input files."""
