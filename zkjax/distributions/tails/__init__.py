"""From a base's tails to the probabilities of ranges of counts, and from probabilities back to counts."""
