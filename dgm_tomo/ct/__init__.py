"""Arrays in, volume out."""
