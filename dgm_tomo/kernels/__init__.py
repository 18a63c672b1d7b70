"""What compiled loops are built from: vectors of eight values, Fourier transforms, and room for arrays."""
