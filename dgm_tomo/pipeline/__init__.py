"""From a source through blocks of rows to a sink: arrays, files, threads, clusters and resuming."""
