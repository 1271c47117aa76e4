"""From decisions to rows, artifacts and sentences."""
