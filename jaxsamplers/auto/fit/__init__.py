"""Stage 3: choosing the layers of a map, on the host. Each is fitted to some chains, and judged on the others."""
