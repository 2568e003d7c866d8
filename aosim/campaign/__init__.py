"""The job driver, its executors, and the jobs that are not about training."""
