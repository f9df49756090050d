"""Shared fixtures."""

from pathlib import Path

import pytest

from roslam_eqf_ros import limit_blas_threads

limit_blas_threads()


@pytest.fixture(scope="session")
def shared() -> Path:
    """Third-party recordings and tools, which live beside the checkout and not in it."""
    path = Path(__file__).resolve().parents[2] / "shared"
    if not (path / "data").is_dir():
        pytest.skip(f"needs the third-party recordings in {path}")
    return path
