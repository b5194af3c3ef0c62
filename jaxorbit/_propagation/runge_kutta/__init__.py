"""Runge-Kutta integration, explicit or implicit, with dense tangents."""
