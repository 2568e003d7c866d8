"""Many systems at once: planning, tasks, Dask, resuming, data sets and stepping."""
