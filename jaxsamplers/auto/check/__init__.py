"""Stage 1: from the user's call to a flat target, and the refusal of targets that can have no answer."""
