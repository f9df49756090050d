"""Finds the best fit of a window among its local minima, and tests whether to accept it."""
