"""Speed and stress measurements. Run them from the checkout, as `python -m benchmarks.speed`."""
