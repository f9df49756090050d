"""The filter as the paper prints it. Tests hold the one that runs equal to this."""
