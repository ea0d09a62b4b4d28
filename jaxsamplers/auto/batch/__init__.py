"""`estimate_many`: the host's side, which decides what each data set needs next."""
