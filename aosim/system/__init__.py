"""From an `Instrument` to one running system. `build` assembles it, and `plain` its plain form."""
