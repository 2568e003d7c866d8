"""From a case's keys to one running adaptive optics system. Start reading at `build`."""
