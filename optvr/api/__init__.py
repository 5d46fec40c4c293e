"""The functions that users call. Each makes an `Experiment` of its arguments, and runs it."""
