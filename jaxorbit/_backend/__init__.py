"""All that knows XLA, devices, threads and the operating system."""
