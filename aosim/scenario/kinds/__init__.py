"""The records of the kinds of sensor, mirror, controller and coronagraph."""
