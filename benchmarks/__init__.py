"""Each benchmark is one command that prints Markdown: `python -m benchmarks.NAME`."""

from roslam_eqf_ros import limit_blas_threads

limit_blas_threads()
