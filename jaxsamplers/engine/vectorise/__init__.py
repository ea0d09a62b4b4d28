"""Running one function in every lane."""
