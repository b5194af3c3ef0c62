"""Dense and sparse factors, and eigenvalues. Nothing here knows of dynamics."""
