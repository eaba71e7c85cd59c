"""From runs on many mixtures of the same stores to the best mixture."""
