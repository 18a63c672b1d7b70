"""What compiled loops are built from: vectors of eight values, and Fourier transforms on them."""
