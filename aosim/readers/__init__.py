"""The readers of users' files: tables, profiles, masks, cubes and other simulators' files."""
