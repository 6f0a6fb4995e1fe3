"""The methods that the paper compares with, and the oracle bound."""
