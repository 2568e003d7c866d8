"""Pupils and propagation, and the mirrors, sensors and science optics that use them."""
