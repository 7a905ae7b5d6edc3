"""The methods. Each meets the contract in `base.Method`."""
