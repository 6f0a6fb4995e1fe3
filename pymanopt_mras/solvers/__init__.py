"""The methods that optimize on the quotient manifold."""
