"""What past data says of an experiment to come: its power, and its error rates."""
