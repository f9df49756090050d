"""The factor graph of a window of keyframes, and its least-squares solver."""
