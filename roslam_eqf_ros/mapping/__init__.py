"""The batch side: finds the map beside the filter, judges it, and keeps the whole site."""
