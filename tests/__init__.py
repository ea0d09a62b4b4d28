"""A regular package, since some dependencies install a `tests` of their own that would shadow a bare folder."""
