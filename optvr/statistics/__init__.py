"""Statistics that are not functions of means, one file each. `base` says what each must give."""
