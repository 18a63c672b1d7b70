"""What holds for a whole scan, decided once from a sample of its rows."""
