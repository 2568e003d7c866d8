"""What people look at: the pages of a report, and movies."""
