"""From files to a source of sinograms: layout, angles, geometry, flats and phase retrieval."""
