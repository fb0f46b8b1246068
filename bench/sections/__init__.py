"""The parts of the benchmark. Each has a ``run(settings)`` that yields rows as it measures."""
