"""The reconstructions that labs use, and users' own, and how they compare with the bound."""
