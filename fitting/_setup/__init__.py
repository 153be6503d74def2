"""From the description of some experiments to a question that the statistics can answer."""
