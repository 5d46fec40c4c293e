"""Each module is a command, as in `python -m benchmarks.variance`, that prints a Markdown table."""
