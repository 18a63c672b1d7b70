"""From a source through one schedule of blocks to a sink, for every engine."""
