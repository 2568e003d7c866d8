"""What is done to finished runs, and to users' own series of images."""
