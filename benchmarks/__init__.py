"""Speed and memory of rwjax, as ratios to peers in one run. Run `python -m benchmarks --help`."""
