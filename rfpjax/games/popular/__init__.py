"""Popular mixed matchings: lotteries over matchings that no matching beats in a vote, in expectation."""
