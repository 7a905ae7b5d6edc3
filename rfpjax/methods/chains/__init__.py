"""What the two methods that sample share: the players' chains, their bounds, and their derivatives."""
