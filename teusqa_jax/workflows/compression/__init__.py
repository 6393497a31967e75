"""Make problems smaller before the core solves them, and go on with less compression where a check fails."""
