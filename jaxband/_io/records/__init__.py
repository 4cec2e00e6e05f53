"""From records of single birds, or banding summaries, to a recovery table."""
