"""From what the statistics found, in their coordinates, to a result in rates and sentences."""
