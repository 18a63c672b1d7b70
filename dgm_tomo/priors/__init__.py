"""What is known of the object: one material, or a sheet."""
