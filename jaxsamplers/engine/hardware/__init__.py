"""What a run is spread over, and how much of it fits."""
