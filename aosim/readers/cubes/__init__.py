"""Opens users' images without reading them whole, and finds their timing."""
