"""The map search: a batch fit of recent data from many starts, and a verdict on the best."""
