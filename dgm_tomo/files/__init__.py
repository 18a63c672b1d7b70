"""Reading scans and angle lists; writing volumes and reports."""
