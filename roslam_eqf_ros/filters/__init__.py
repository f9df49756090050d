"""The paper's mathematics, with no policy: its symmetry, its EqF and its EKF baseline."""
