"""One module an engine. Each has an `ENGINE`: the class of its sources, with its dialect."""
