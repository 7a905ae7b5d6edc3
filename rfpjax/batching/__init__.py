"""Many games at once: blocks, cores and devices."""
